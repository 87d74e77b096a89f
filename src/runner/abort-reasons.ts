import type { WorkerRecord } from '../engine/record.js'
import type { AbortedBy } from '../jobs/types.js'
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
