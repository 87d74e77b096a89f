import { resolve } from 'node:path'
import { and, eq } from 'drizzle-orm'
import { sparingWarn } from '../../support/logger.js'
import { after } from '../../support/timers.js'
import type { Engine, EngineFactory, EngineHost, Found } from '../engine.js'
import type { WorkerRecord } from '../record.js'
import { ReadCache } from './cache.js'
import { MEMORY, openDatabase, withDrizzle } from './connection.js'
import { Listener } from './listener.js'
import { Presence } from './presence.js'
import { Reports } from './reports.js'
import { Rows } from './rows.js'
import { Scheduler } from './scheduler.js'
import { workers } from './schema.js'
import type { Store } from './store.js'
import { Tallies } from './tallies.js'
import { Transactions } from './transactions.js'
import { Transitions } from './transitions.js'
import { startUpkeep } from './upkeep.js'

export const sqlite = (database: string): EngineFactory => ({
  open: (host) => open(database === MEMORY ? database : resolve(database), host),
})

function open(path: string, host: EngineHost): Engine {
  const client = openDatabase(path)
  const tx = new Transactions(client)
  const cache = new ReadCache(client, tx)
  const store: Store = { client, db: withDrizzle(client), tx, cache, host }
  const tallies = new Tallies(store)
  const rows = new Rows(store, tallies)
  const reports = new Reports(store)
  const transitions = new Transitions(store, rows, tallies)
  const scheduler = new Scheduler(store, transitions)
  const presence = new Presence(store, path, transitions, () => scheduler.ids())
  const warn = sparingWarn(host.logger)
  const report = (err: unknown): void => warn({ err }, 'Database upkeep failed, and will be tried again')
  const listener = new Listener(store, report)
  const stopUpkeep = startUpkeep(store, { rows, reports, presence, scheduler }, report)
  const alarms = new Map<string, () => void>()

  const loadById = (id: string): Found => ({ latest: rows.byId(id), good: undefined })

  const asRunner = <T>(work: () => T): Promise<T> =>
    tx.write(() => {
      presence.keepUp()
      return work()
    })

  /** Whether the job has a Worker to claim now. If it has one for later, the host is told then. */
  function anyDue(name: string, suspect: boolean): boolean {
    const wait = (transitions.nextDue(name, suspect) ?? Infinity) - Date.now()
    alarms.get(name)?.()
    alarms.delete(name)
    // Timers stand still while a machine sleeps, so a distant one is set in stretches.
    if (wait > 0 && wait < Infinity)
      alarms.set(
        name,
        after(Math.min(wait, 30_000), () => host.available(name)),
      )
    return wait <= 0
  }

  async function claim(name: string, limit: number, suspect: boolean): Promise<WorkerRecord[]> {
    // Looking first keeps an idle runner from taking the write lock whenever a sibling commits.
    if (!(await tx.read(() => anyDue(name, suspect)))) return []
    return tx.write(() => {
      presence.assertPresent()
      const claimed = transitions.claim(name, limit, suspect, presence.id)
      if (claimed.length < limit && transitions.nextDue(name, suspect) !== undefined) {
        tx.afterCommit(() => host.available(name))
      }
      return claimed
    })
  }

  return {
    start: (request) => tx.write(() => transitions.start(request)),
    find: (key) => cache.read(key, rows.find),
    async get(id) {
      // Every wait for a Worker begins with a read of it.
      listener.hurry()
      return (await cache.read(id, loadById)).latest
    },
    revisions: (ids) => tx.read(() => reports.revisions(ids)),
    claim,
    claimWrapped: (id) =>
      tx.write(() => {
        presence.assertPresent()
        return transitions.claimWrapped(id, presence.id)
      }),
    saveProgress: (attempt, progress) => tx.write(() => transitions.saveProgress(attempt, progress)),
    saveStep: (attempt, name, value) => asRunner(() => transitions.saveStep(attempt, name, value)),
    settle: (attempt, outcome) => asRunner(() => transitions.settle(attempt, outcome)),
    steps: (id) => tx.read(() => reports.steps(id)),
    cancel: (id) => tx.write(() => transitions.cancel(id)),
    remove: (key, id) =>
      tx.write(() => rows.remove(and(eq(workers.key, key), id === undefined ? id : eq(workers.id, id))) > 0),
    keep: (id, change) => tx.write(() => transitions.keep(id, change)),
    schedule: (schedule) => scheduler.add(schedule),
    list: (query) => tx.read(() => reports.list(query)),
    position: (record) => tx.read(() => reports.position(record)),
    counts: () => tx.read(() => reports.counts()),
    history: (query) => tx.read(() => reports.history(query)),
    runners: () => tx.read(() => presence.live()),
    schedules: () => tx.read(() => scheduler.list(presence.live().flatMap((runner) => runner.schedules))),

    async close() {
      listener.stop()
      stopUpkeep()
      scheduler.stop()
      // If the row cannot be removed, the lock file stays, unlocked, to tell siblings that we are gone.
      const left = await tx
        .write(() => presence.leave())
        .then(
          () => true,
          () => false,
        )
      tx.close()
      for (const cancel of alarms.values()) cancel()
      presence.release(left)
    },
  }
}
