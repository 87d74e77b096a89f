import { sparingWarn } from '../../support/logger.js'
import { repeat } from '../../support/timers.js'
import { isFinished } from '../record.js'
import { upkeepInterval } from './bull.js'
import { unescapeName } from './codec.js'
import type { Link } from './link.js'
import type { Presence } from './presence.js'
import type { Scheduler } from './scheduler.js'
import type { Parts, Transitions } from './transitions.js'

/** This is how late a waiting page can be when a message is lost. */
const REREAD_EVERY = 1000
const PING_EVERY = 5000
const SWEEP_EVERY = 1000
const TIDY_EVERY = 60 * 60_000

/** Each batch is a script of its own, so other clients get their turn between. */
const SWEEP_BATCH = 200

interface AllParts extends Parts {
  transitions: Transitions
  presence: Presence
  scheduler: Scheduler
  news: Link
}

type Survey = [due: string[], active: string[], lapsed: string[], unsure: string[]]

/** Starts what the engine does unasked. Returns the function that stops it. */
export function startUpkeep(parts: AllParts): () => void {
  const { store, records, tickets, holdings, transitions, presence, scheduler, news } = parts
  const { host, link } = store
  const warn = sparingWarn(host.logger)
  let stopped = false

  function report(err: unknown): void {
    // An outage is reported where it is noticed.
    if (link.client.status === 'ready') warn({ err }, 'Redis upkeep failed, and will be tried again')
  }

  async function recover(id: string): Promise<void> {
    const record = await records.get(id)
    const next = record && (await transitions.recover(record))
    if (next?.kind === 'defined') await (isFinished(next) ? tickets.remove(next) : tickets.advertise(next))
  }

  async function mendTicket(entry: string): Promise<void> {
    const [job = '', id = ''] = entry.split(' ')
    const record = await records.get(id)
    await (record && !isFinished(record)
      ? tickets.add(record)
      : tickets.remove({ id, name: unescapeName(job) }))
  }

  async function survey(): Promise<void> {
    const [due, active, lapsed, unsure] = await store.run<Survey>('survey', [Date.now()])
    for (const job of due) host.available(unescapeName(job))
    await Promise.all([holdings.returnStrays(), ...unsure.map(mendTicket)])
    if (!presence.steady) return
    const stalled = await Promise.all(active.map((job) => tickets.requeueStalled(unescapeName(job))))
    await Promise.all([...stalled.flat(), ...lapsed].map(recover))
  }

  async function sweep(): Promise<void> {
    while (!stopped && (await transitions.deleted(records.removeExpired(SWEEP_BATCH))) === SWEEP_BATCH);
  }

  async function tidy(): Promise<void> {
    const declared = (await presence.live()).flatMap((runner) => runner.schedules)
    await scheduler.forgetAllBut([...scheduler.ids(), ...declared])
  }

  const often = upkeepInterval(store.lease)
  const tracked = (task: () => Promise<void>) => () => store.track(task())
  const stoppers = [
    repeat(
      often,
      tracked(() => presence.beat(() => holdings.renew())),
      report,
    ),
    repeat(often, tracked(survey), report),
    repeat(REREAD_EVERY, async () => host.changed(), report),
    // Only a call shows that a connection has gone silent, and it then mends itself.
    repeat(
      PING_EVERY,
      async () => void (await news.call(() => news.client.ping())),
      () => {},
    ),
    repeat(SWEEP_EVERY, tracked(sweep), report),
    repeat(TIDY_EVERY, tracked(tidy), report),
  ]
  return () => {
    stopped = true
    for (const stop of stoppers) stop()
  }
}
