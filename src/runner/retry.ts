import { inspect } from 'node:util'
import type { Outcome } from '../engine/lifecycle.js'
import { type JobSettings, LONGEST_BACKOFF } from '../jobs/defaults.js'
import { isNonRetryable } from '../support/errors.js'
import { storedError } from './error-copy.js'

/** What becomes of a Worker whose attempt threw. `failures` includes this one. */
export function afterFailure(thrown: unknown, failures: number, { retries, backoff }: JobSettings): Outcome {
  const error = storedError(thrown)
  const nonRetryable = isNonRetryable(thrown)
  if (failures > retries || nonRetryable) return { type: 'failed', error, nonRetryable }
  try {
    return { type: 'retry', error, delay: backoffDelay(backoff, failures) }
  } catch (fault) {
    const message = `${error.message} (not retried, as the backoff option failed: ${storedError(fault).message})`
    return { type: 'failed', error: { ...error, message } }
  }
}

export function backoffDelay(backoff: JobSettings['backoff'], failures: number): number {
  if (typeof backoff === 'number') {
    const full = Math.min(backoff * 2 ** Math.min(failures - 1, 32), Math.max(backoff, LONGEST_BACKOFF))
    return Math.ceil(full * (1 - Math.random() / 2))
  }
  const delay = backoff(failures)
  if (!Number.isFinite(delay) || delay < 0) throw new TypeError(`it gave ${inspect(delay)}, not milliseconds`)
  return delay
}
