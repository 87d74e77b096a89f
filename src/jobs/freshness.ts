// Whether a stored run may still be served: `ttl` and `staleWhileRevalidate`.
import type { LatestRuns, NewWorker, WorkerRecord } from '../engine/record.js'

/** A client that polls without naming its run is back within this long of the finish. */
const DELIVER_WITHIN = 15_000

/** Whether an outcome could expire between two polls, so that its Worker has to be marked `undelivered`. */
export const expiresQuickly = ({ ttl, failureTtl }: Pick<NewWorker, 'ttl' | 'failureTtl'>): boolean =>
  Math.min(ttl, failureTtl) < DELIVER_WITHIN

/** Unfinished, unexpired, or not yet shown to the visitor who waited for it. */
export function isCurrent(record: WorkerRecord, now: number): boolean {
  if (now < record.expiresAt) return true
  if (!record.undelivered) return false
  const showsOnce = record.state === 'succeeded' && record.ttl === 0
  return now < (showsOnce ? record.keepUntil : (record.finishedAt ?? 0) + DELIVER_WITHIN)
}

/** The last result, if visitors may have it in place of the latest. */
export function staleResult({ latest, lastSuccess }: LatestRuns, now: number): WorkerRecord | undefined {
  if (!lastSuccess || now >= lastSuccess.expiresAt + lastSuccess.staleFor) return undefined
  return lastSuccess === latest && now < lastSuccess.expiresAt ? undefined : lastSuccess
}
