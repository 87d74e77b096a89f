// What is deleted unasked, and how often.
import type { Heartbeat } from './heartbeat.js'
import type { Context } from './host.js'
import type { Schedules } from './schedules.js'
import type { Pulse } from './store.js'

const SWEEP_EVERY = 1000
const TIDY_EVERY = 60 * 60_000

/** Nobody could ask for a Worker during an outage, so they get this long before one counts as abandoned. */
const PAUSE_AFTER_OUTAGE = 10_000

/** A schedule that no process declares is kept this long, in case that is only downtime. */
const UNDECLARED_SCHEDULES_KEPT = 30 * 24 * 60 * 60_000

/** Gives the function to call after each heartbeat. */
export function cleanUp(
  context: Context,
  heartbeat: Heartbeat,
  schedules: Schedules,
): (pulse: Pulse) => Promise<void> {
  const { store, host } = context
  let nextSweep = 0
  let nextTidy = 0
  let outages = 0

  return async (pulse) => {
    // Either clock may be the wrong one, so a time has surely come only when both have reached it.
    const now = Math.min(pulse.now, Date.now())
    if (outages !== heartbeat.outages) nextSweep = performance.now() + PAUSE_AFTER_OUTAGE
    outages = heartbeat.outages
    if (pulse.mayHaveGarbage && performance.now() >= nextSweep) {
      nextSweep = performance.now() + SWEEP_EVERY
      for (let more = true; more && !context.closing; ) {
        const swept = await store.sweep(now)
        for (const id of swept.ids) host.recordChanged(id)
        more = swept.more
      }
    }
    if (performance.now() >= nextTidy && !context.closing) {
      nextTidy = performance.now() + TIDY_EVERY
      await store.tidy({ schedules: await schedules.undeclared(now - UNDECLARED_SCHEDULES_KEPT) })
    }
  }
}
