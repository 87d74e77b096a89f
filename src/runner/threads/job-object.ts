// The `job` object that a job in a thread has. `serve-calls.ts` is its other half, on the main thread.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { Progress } from '../../engine/record.js'
import { decode, encodeOutput } from '../../jobs/serialize.js'
import type { Job, StepOptions, WaitForOptions } from '../../jobs/types.js'
import { currentAsyncContext } from '../../support/async-context.js'
import { type Abort, abortBy } from '../abort-reasons.js'
import { safeToAwaitLate } from '../abort-rejections.js'
import { copyError } from '../error-copy.js'
import { mergeProgress } from '../merge-progress.js'
import { checkOutput } from '../output/plain-text.js'
import { waitForOf } from '../waits/wait-for.js'
import { type Reply, replyOf, type Task, type ToMain, type ToThread, unwrap } from './messages.js'
import { SharedProgress } from './shared-progress.js'

interface StepCall {
  /** A wait has none. */
  run?(tryNumber: number): Promise<string>
  end(reply: Reply): void
}

export interface ThreadAttempt {
  job: Job
  signal: AbortSignal
  /** What was given to `job.fail()`. */
  failures: unknown[]
  ended: boolean
  abort(why: Abort): void
}

export function attemptFor({ id, attempt, name, port, progress, sizeLimit }: Task): ThreadAttempt {
  const controller = new AbortController()
  const shared = new SharedProgress(progress)
  const calls = new Map<number, StepCall>()
  const send = (message: ToMain): void => port.postMessage(message)
  const enclosing = new AsyncLocalStorage<number[]>()
  let latest: Progress = {}
  let aborted: Abort | undefined
  let callsMade = 0

  function abort(why: Abort): void {
    self.ended = true
    aborted ??= why
    controller.abort(why.reason)
  }

  port.on('message', async (message: ToThread) => {
    if (message.type === 'abort') return abort(abortBy(message.by, message.message))
    if (message.type === 'stored') return
    if (message.type === 'catchUp') return void setImmediate(send, { type: 'caughtUp' })
    const call = calls.get(message.call)
    if (message.type === 'stepped') call?.end(message.reply)
    else if (call?.run) send({ type: 'ran', try: message.try, reply: await replyOf(call.run(message.try)) })
  })

  // Nobody will take the values of steps that are still under way.
  port.on('close', () => {
    enclosing.disable()
    if (calls.size > 0) abort(abortBy('shutdown', 'The attempt has ended'))
    for (const call of calls.values()) call.end({ error: copyError(controller.signal.reason) })
  })

  async function step<T>(stepName: string, fn: () => T | Promise<T>, options?: StepOptions): Promise<T> {
    if (self.ended) throw aborted?.reason ?? new Error('job.step() was called after its job had ended')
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
    const call = callsMade++
    const reply = await new Promise<Reply>((end) => {
      send({ type: 'step', call, name: stepName, options, inside })
      calls.set(call, { run, end })
    })
    calls.delete(call)
    // If `fn` threw, the job gets that very error rather than a copy.
    await own
    controller.signal.throwIfAborted()
    return decode(unwrap(reply)) as T
  }

  async function wait(waitName: string, options: WaitForOptions): Promise<unknown> {
    const call = callsMade++
    const reply = await new Promise<Reply>((end) => {
      send({ type: 'wait', call, name: waitName, options })
      calls.set(call, { end: (reply) => aborted?.by !== 'wait' && end(reply) })
    })
    calls.delete(call)
    controller.signal.throwIfAborted()
    return decode(unwrap(reply))
  }

  const job: Job = {
    id,
    attempt,
    signal: controller.signal,
    get abortedBy() {
      return aborted?.by
    },
    progress(update) {
      latest = mergeProgress(latest, update)
      shared.write(latest)
    },
    write(output) {
      checkOutput(output)
      // Sending a view would copy all the memory that it looks into.
      const piece = typeof output === 'string' ? output : new Uint8Array(output)
      send({ type: 'write', piece, inside: enclosing.getStore() ?? [] })
    },
    fail(error) {
      if (self.ended) return
      self.failures.push(error)
      send({ type: 'fail', error: copyError(error) })
      abort(abortBy('failure'))
    },
    step: (...args) => safeToAwaitLate(step(...args), self),
    waitFor: (...args) => waitFor(...args),
  }
  const self: ThreadAttempt = { job, signal: job.signal, failures: [], ended: false, abort }
  const isInStep = (): boolean => enclosing.getStore() !== undefined
  const waitFor = waitForOf(name, self, { isInStep, fail: job.fail, wait })
  return self
}
