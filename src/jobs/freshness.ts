// When a stored run still answers for its key.
import type { Found } from '../engine/engine.js'
import type { Draft, WorkerRecord } from '../engine/record.js'

/** A client that polls without naming its run is back within this long of the finish. */
const OWED_FOR = 15_000

/** Whether an outcome could expire between two polls, so that its Worker has to be marked `owed`. */
export const expiresQuickly = ({ ttl, failureTtl }: Pick<Draft, 'ttl' | 'failureTtl'>): boolean =>
  Math.min(ttl, failureTtl) < OWED_FOR

/** Unfinished, unexpired, or not yet shown to the visitor who waited for it. */
export function isCurrent(record: WorkerRecord, now: number): boolean {
  if (now < record.expiresAt) return true
  if (!record.owed) return false
  const showsOnce = record.state === 'succeeded' && record.ttl === 0
  return now < (showsOnce ? record.keepUntil : (record.finishedAt ?? 0) + OWED_FOR)
}

/** The last good run, if visitors may have it in place of the latest. */
export function standIn({ latest, good }: Found, now: number): WorkerRecord | undefined {
  if (!good || now >= good.expiresAt + good.staleFor) return undefined
  return good === latest && now < good.expiresAt ? undefined : good
}
