import type { WorkerRecord } from '../engine/record.js'
import type { AbortedBy, Job } from '../jobs/types.js'
import { currentAsyncContext } from '../support/async-context.js'
import { markAsAbort } from './abort-rejections.js'

/** Why an attempt ended early: `job.abortedBy`, and the reason of `job.signal`. */
export interface Abort {
  by: AbortedBy
  reason: Error
}

const MESSAGES: Record<AbortedBy, string> = {
  cancel: 'The Worker was cancelled',
  reset: 'The Worker was reset',
  timeout: 'The attempt took too long',
  shutdown: 'The process is shutting down',
  lease: 'The attempt was given up for dead',
  failure: 'The attempt has failed',
  wait: 'The job is suspended until its value is sent',
}

export function abortBy(by: AbortedBy, message = MESSAGES[by]): Abort {
  return {
    by,
    reason: markAsAbort(new DOMException(message, by === 'timeout' ? 'TimeoutError' : 'AbortError')),
  }
}

/** `current` is the Worker as it was read after the attempt lost its token. */
export function whyLost(current: WorkerRecord | undefined): AbortedBy {
  if (!current) return 'reset'
  return current.state === 'cancelled' ? 'cancel' : 'lease'
}

/** The end of an attempt, as its job's code meets it. A job's thread has one of its own. */
export class Abortable {
  ended = false
  aborted: Abort | undefined
  /** A copy of the caller's, so that a job's `enterWith()` reaches no other job. */
  protected readonly asyncContext = currentAsyncContext()
  #controller: AbortController | undefined

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    return this.#controller.signal
  }

  /** Throws once the attempt is over, so that a job which ignores its signal begins nothing further. */
  assertLive(what = 'job.step() was called'): void {
    if (this.ended) throw this.aborted?.reason ?? new Error(`${what} after its job had ended`)
  }

  abortSignal(abort: Abort): void {
    this.ended = true
    this.aborted ??= abort
    this.#controller ??= new AbortController()
    // The job's listeners must not run as whoever cancelled it.
    this.asyncContext.runInAsyncScope(this.#controller.abort, this.#controller, abort.reason)
  }
}

const STATE = Symbol('state')

const getterOf = (read: (state: Abortable) => unknown): PropertyDescriptor => ({
  enumerable: true,
  configurable: true,
  get(this: { [STATE]: Abortable }) {
    return read(this[STATE])
  },
})

// Getters in each job's literal would make it a slow object, and those of a prototype would be lost in `{ ...job }`.
const SIGNAL = getterOf((state) => state.signal)
const ABORTED_BY = getterOf((state) => state.aborted?.by)

/** Completes the `job` object of an attempt. */
export function withSignal(state: Abortable, job: Omit<Job, 'signal' | 'abortedBy'>): Job {
  Object.defineProperty(job, STATE, { value: state })
  Object.defineProperty(job, 'signal', SIGNAL)
  return Object.defineProperty(job, 'abortedBy', ABORTED_BY) as Job
}
