import { repeat } from '../../support/timers.js'
import type { Presence } from './presence.js'
import type { Reports } from './reports.js'
import type { Rows } from './rows.js'
import type { Scheduler } from './scheduler.js'
import type { Store } from './store.js'

const CHECK_RUNNERS_EVERY = 500
const SWEEP_EVERY = 1000
const TIDY_EVERY = 60 * 60_000

/** Each batch is a transaction of its own, so requests and other processes get their turn between. */
const SWEEP_BATCH = 200

interface Parts {
  rows: Rows
  reports: Reports
  presence: Presence
  scheduler: Scheduler
}

/** Starts what the engine does unasked. Returns the function that stops it. */
export function startUpkeep(
  { tx }: Store,
  { rows, reports, presence, scheduler }: Parts,
  report: (error: unknown) => void,
): () => void {
  async function sweep(): Promise<void> {
    while (await tx.read(() => rows.anyExpired())) await tx.write(() => rows.removeExpired(SWEEP_BATCH))
  }

  async function tidy(): Promise<void> {
    await tx.write(() => {
      reports.forgetOldHistory()
      scheduler.forgetAllBut([...scheduler.ids(), ...presence.live().flatMap((runner) => runner.schedules)])
    })
    await tx.read(() => presence.discardStrays())
  }

  const stoppers = [
    repeat(Math.min(CHECK_RUNNERS_EVERY, presence.beatInterval), () => presence.check(), report),
    repeat(SWEEP_EVERY, sweep, report),
    repeat(TIDY_EVERY, tidy, report),
  ]
  return () => {
    for (const stop of stoppers) stop()
  }
}
