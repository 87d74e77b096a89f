// A record that was written while the clock was ahead has deadlines that are too late by as much.
import { CLOCK_TOLERANCE } from './heartbeat.js'
import type { Context } from './host.js'
import type { Patch } from './lifecycle.js'
import { pagesOf } from './queries.js'
import { NEVER, type WorkerRecord } from './record.js'
import type { Pulse } from './store.js'

const writtenAtOf = ({ finishedAt, past, createdAt }: WorkerRecord): number =>
  finishedAt ?? past.at(-1)?.endedAt ?? createdAt

/**
 * `waited` is how long the clock has been known to be behind the record. A deadline is brought forward only
 * once its whole delay has passed in that time. The clock may be wrong now rather than then, and in that case
 * nothing must run early or expire early. `nextIn` says when to look again.
 */
export function correctDeadlines(
  record: WorkerRecord,
  now: number,
  waited: number,
): { patch: Patch; nextIn: number } {
  const writtenAt = writtenAtOf(record)
  const patch: Patch = {}
  let nextIn = Infinity
  if (writtenAt <= now) return { patch, nextIn }
  for (const name of record.state === 'queued'
    ? (['runAt', 'keepUntil'] as const)
    : (['expiresAt', 'keepUntil'] as const)) {
    const deadline = record[name]
    if (deadline <= now || deadline === NEVER) continue
    const left = deadline - writtenAt - waited
    if (left <= 0) patch[name] = now
    else nextIn = Math.min(nextIn, left)
  }
  return { patch, nextIn }
}

/** Notices that storage holds times from the future, and corrects the deadlines that were stored with them. */
export function clockRepair(context: Context): (pulse: Pulse) => Promise<void> {
  const { store, host } = context
  /** `since` and the times of the next scan are on the monotonic clock. */
  let behind: { latest: number; since: number } | undefined
  let nextScan = { forNews: 0, forDeadline: 0 }

  async function check(pulse: Pulse): Promise<void> {
    const { latest } = pulse
    // Either clock may be the one that is behind.
    const now = Math.max(pulse.now, Date.now())
    if (latest - now <= CLOCK_TOLERANCE) {
      behind = undefined
      return
    }
    const seconds = Math.round((latest - now) / 1000)
    if (!behind) host.logger.warn({ seconds }, 'The clock is behind times that are stored')
    const began = performance.now()
    // A machine that is still ahead writes new records, and no time has passed for those.
    if (behind?.latest !== latest) {
      behind = { latest, since: began }
      nextScan.forDeadline = 0
    }
    if (began < Math.max(nextScan.forNews, nextScan.forDeadline)) return

    const waited = began - behind.since
    // `latest` may lag behind the records by the time between two heartbeats.
    const isNew = (record: WorkerRecord): boolean => writtenAtOf(record) > latest + context.lease / 3
    let nextIn = Infinity
    for await (const records of pagesOf(store, {})) {
      if (context.closing) return
      const delays = records.map((record) => correct(record, now, isNew(record) ? 0 : waited))
      nextIn = Math.min(nextIn, ...(await Promise.all(delays)))
    }
    // A scan reads every record, so it gets a twentieth of the time at most.
    const ended = performance.now()
    nextScan = { forNews: ended + (ended - began) * 20, forDeadline: began + nextIn }
    if (nextIn === Infinity) await store.tidy({ schedules: [], latest })
  }

  /** Gives the time until another of the record's deadlines needs correcting. */
  async function correct(record: WorkerRecord, now: number, waited: number): Promise<number> {
    const { patch, nextIn } = correctDeadlines(record, now, waited)
    if (Object.keys(patch).length === 0) return nextIn
    const expect = { rev: record.rev, keepUntil: record.keepUntil }
    if (!(await store.update({ record, patch, expect }))) return 0
    host.recordChanged(record.id)
    if (patch.runAt) host.workAvailable(record.name)
    return nextIn
  }

  return check
}
