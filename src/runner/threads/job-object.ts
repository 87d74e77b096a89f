// The `job` object that a job in a thread has. `serve-calls.ts` is its other half, on the main thread.

import { AsyncLocalStorage } from 'node:async_hooks'
import type { Chunk } from '../../engine/chunks.js'
import type { Progress } from '../../engine/record.js'
import { decode, encodeOutput } from '../../jobs/serialize.js'
import type { Job, StepOptions } from '../../jobs/types.js'
import { currentAsyncContext } from '../../support/async-context.js'
import { type Abortable, abortBy, withSignal } from '../abort-reasons.js'
import { safeToAwaitLate } from '../abort-rejections.js'
import { copyError } from '../error-copy.js'
import { isMalformed, mergeProgress } from '../merge-progress.js'
import { checkOutput } from '../output/plain-text.js'
import { waitForOf } from '../waits/wait-for.js'
import { type Reply, replyOf, type Task, type ToMain, type ToThread, unwrap } from './messages.js'
import { SharedProgress } from './shared-progress.js'

/** A call to the main thread that has yet to be answered. */
interface Call {
  /** Only a step has this. */
  run?(tryNumber: number): Promise<string>
  end(reply: Reply): void
}

export interface ThreadJob {
  job: Job
  /** What was given to `job.fail()`. */
  failures: unknown[]
  /** Has the main thread store a chunk of the stream that the job returned. */
  store(chunk: Chunk): Promise<unknown>
}

export function jobFor({ id, attempt, name, port, progress, sizeLimit }: Task, state: Abortable): ThreadJob {
  const shared = new SharedProgress(progress)
  const calls = new Map<number, Call>()
  const send = (message: ToMain): void => port.postMessage(message)
  const enclosing = new AsyncLocalStorage<number[]>()
  const failures: unknown[] = []
  let latest: Progress = {}
  let callsMade = 0
  let hasWarned = false

  port.on('message', async (message: ToThread) => {
    if (message.type === 'abort') return state.abortSignal(abortBy(message.by, message.message))
    if (message.type === 'catchUp') return void setImmediate(send, { type: 'caughtUp' })
    const call = calls.get(message.call)
    if (message.type === 'answer') call?.end(message.reply)
    else if (call?.run) send({ type: 'ran', try: message.try, reply: await replyOf(call.run(message.try)) })
  })

  // Nobody will take the values of steps that are still under way.
  port.on('close', () => {
    enclosing.disable()
    if (calls.size > 0) state.abortSignal(abortBy('shutdown', 'The attempt has ended'))
    for (const call of calls.values()) call.end({ error: copyError(state.signal.reason) })
  })

  /** The wait that suspends the job never settles. */
  function ask(messageFor: (call: number) => ToMain, run?: Call['run']): Promise<Reply> {
    const call = callsMade++
    const message = messageFor(call)
    return new Promise<Reply>((resolve) => {
      send(message)
      const isSuspended = (): boolean => message.type === 'wait' && state.aborted?.by === 'wait'
      calls.set(call, { run, end: (reply) => isSuspended() || resolve(reply) })
    }).finally(() => calls.delete(call))
  }

  function valueIn(reply: Reply): unknown {
    state.signal.throwIfAborted()
    return decode(unwrap(reply))
  }

  async function step<T>(stepName: string, fn: () => T | Promise<T>, options?: StepOptions): Promise<T> {
    state.assertLive()
    const what = `The value of step "${stepName}" of job "${name}"`
    const caller = currentAsyncContext()
    const inside = enclosing.getStore() ?? []
    let own: Promise<string> | undefined
    const run = (tryNumber: number): Promise<string> => {
      own = caller.runInAsyncScope(async () =>
        encodeOutput(await enclosing.run([...inside, tryNumber], fn), what, sizeLimit),
      )
      return own
    }
    const reply = await ask((call) => ({ type: 'step', call, name: stepName, options, inside }), run)
    // If `fn` threw, the job gets that very error rather than a copy.
    await own
    return valueIn(reply) as T
  }

  function fail(error: unknown): void {
    if (state.ended) return
    failures.push(error)
    send({ type: 'fail', error: copyError(error) })
    state.abortSignal(abortBy('failure'))
  }

  const job = withSignal(state, {
    id,
    attempt,
    progress(update) {
      if (!hasWarned && isMalformed(update)) {
        hasWarned = true
        send({ type: 'malformedProgress' })
      }
      latest = mergeProgress(latest, update)
      shared.write(latest)
    },
    write(output) {
      checkOutput(output)
      // Sending a view would copy all the memory that it looks into.
      const piece = typeof output === 'string' ? output : new Uint8Array(output)
      send({ type: 'write', piece, inside: enclosing.getStore() ?? [] })
    },
    fail,
    step: (...args) => safeToAwaitLate(step(...args), state),
    waitFor: waitForOf(name, state, {
      isInStep: () => enclosing.getStore() !== undefined,
      fail,
      wait: (name, options) => ask((call) => ({ type: 'wait', call, name, options })).then(valueIn),
    }),
  })
  return { job, failures, store: ({ data }) => ask((call) => ({ type: 'chunk', call, data })).then(valueIn) }
}
