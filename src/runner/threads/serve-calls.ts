// The main thread's side of the `job` object that a job in a thread has.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads'
import type { ResultWriter } from '../../jobs/definition.js'
import { decode, encode } from '../../jobs/serialize.js'
import type { Job } from '../../jobs/types.js'
import { type AsyncContext, currentAsyncContext } from '../../support/async-context.js'
import { reviveError } from '../error-copy.js'
import type { WaitFor } from '../waits/wait-for.js'
import { type Reply, replyOf, type ToMain, type ToThread, unwrap } from './messages.js'

interface ServedCalls {
  /** A wait or a chunk counts as one. */
  hasStepsUnderWay(): boolean
  /** Handles the output that is still on its way. Call it when the job has returned. */
  takeLastWrites(): void
}

export function serveJobCalls(
  port: MessagePort,
  job: Job,
  writer: ResultWriter,
  relayProgress: () => void,
): ServedCalls {
  /** Those that have failed stay, as code may go on in them. */
  const tries = new Map<number, { context: AsyncContext; end(reply: Reply): void }>()
  const outsideSteps = currentAsyncContext()
  const send = (message: ToThread): void => port.postMessage(message)
  let triesBegun = 0
  let stepsUnderWay = 0
  let onCaughtUp: (() => void) | undefined

  /** Makes a call as if from inside the step that the thread was in. */
  function inStep<T>(inside: number[], work: () => T): T {
    const innermost = tries.get(inside.findLast((one) => tries.has(one)) ?? -1)
    return (innermost?.context ?? outsideSteps).runInAsyncScope(work)
  }

  async function runInThread(call: number): Promise<unknown> {
    const tryNumber = triesBegun++
    const reply = await new Promise<Reply>((end) => {
      tries.set(tryNumber, { context: currentAsyncContext(), end })
      send({ type: 'run', call, try: tryNumber })
    })
    if ('value' in reply) tries.delete(tryNumber)
    return decode(unwrap(reply))
  }

  async function catchUp(): Promise<void> {
    // The value of a step that has just ended goes first.
    await nextTurn()
    await new Promise<void>((resolve) => {
      onCaughtUp = resolve
      send({ type: 'catchUp' })
    })
    relayProgress()
  }

  async function answer(call: number, result: Promise<unknown>): Promise<void> {
    stepsUnderWay++
    const reply = await replyOf(result.then((value) => encode(value, 'A step')))
    stepsUnderWay--
    send({ type: 'answer', call, reply })
  }

  async function handle(message: ToMain): Promise<void> {
    switch (message.type) {
      case 'fail':
        return job.fail(reviveError(message.error))
      case 'malformedProgress':
        // This changes nothing, and gets the same warning.
        return job.progress(undefined as never)
      case 'write':
        return inStep(message.inside, () => job.write(message.piece))
      case 'chunk':
        return answer(message.call, writer.write(message.data))
      case 'ran':
        return tries.get(message.try)?.end(message.reply)
      case 'step': {
        const { call, name, options, inside } = message
        return answer(
          call,
          inStep(inside, () => job.step(name, () => runInThread(call), options)),
        )
      }
      case 'wait': {
        const { call, name, options } = message
        relayProgress()
        return inStep([], () => answer(call, (job.waitFor as WaitFor)(name, options, catchUp)))
      }
      case 'caughtUp':
        return onCaughtUp?.()
    }
  }

  port.on('message', handle)
  job.signal.addEventListener('abort', () =>
    send({ type: 'abort', by: job.abortedBy ?? 'failure', message: job.signal.reason.message }),
  )
  return {
    hasStepsUnderWay: () => stepsUnderWay > 0,
    takeLastWrites() {
      for (let next = receiveMessageOnPort(port); next; next = receiveMessageOnPort(port)) {
        if (['write', 'malformedProgress'].includes(next.message.type)) void handle(next.message)
      }
    },
  }
}
