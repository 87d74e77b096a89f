import { and, eq, inArray, lt, notInArray } from 'drizzle-orm'
import { after } from '../../support/timers.js'
import type { Schedule, ScheduleInfo } from '../engine.js'
import { schedules } from './schema.js'
import type { Store } from './store.js'
import type { Transitions } from './transitions.js'

/** Timers stand still while a machine sleeps, so the clock is read again this often. */
const LONGEST_NAP = 30_000

/** The row of a schedule that nobody declares is kept this long, in case that is only downtime. */
const FORGOTTEN_AFTER = 30 * 24 * 60 * 60_000

/** Fires the schedules that this process declares. Moving `nextAt` on is what elects the one that does. */
export class Scheduler {
  readonly #store: Store
  readonly #transitions: Transitions
  readonly #timers = new Map<string, () => void>()
  #stopped = false

  constructor(store: Store, transitions: Transitions) {
    this.#store = store
    this.#transitions = transitions
  }

  ids(): string[] {
    return [...this.#timers.keys()]
  }

  add(schedule: Schedule, delay = 0): void {
    if (this.#stopped) return
    const wake = async (): Promise<void> => {
      const { tx, host } = this.#store
      const nextAt = await tx
        .write(() => this.#tick(schedule))
        .catch((err) => {
          if (!this.#stopped) host.logger.warn({ err, job: schedule.name }, 'A schedule could not be checked')
          return Date.now() + 1000
        })
      this.add(schedule, Math.min(nextAt - Date.now(), LONGEST_NAP))
    }
    this.#timers.get(schedule.id)?.()
    this.#timers.set(schedule.id, after(delay, wake))
  }

  list(ids: string[]): ScheduleInfo[] {
    return this.#store.db
      .select()
      .from(schedules)
      .where(inArray(schedules.id, ids))
      .orderBy(schedules.nextAt)
      .all()
  }

  forgetAllBut(ids: string[]): void {
    const forgotten = and(notInArray(schedules.id, ids), lt(schedules.nextAt, Date.now() - FORGOTTEN_AFTER))
    this.#store.db.delete(schedules).where(forgotten).run()
  }

  stop(): void {
    this.#stopped = true
    for (const cancel of this.#timers.values()) cancel()
  }

  /** Starts a run if a tick is due. Gives the time of the next. */
  #tick(schedule: Schedule): number {
    const { db, tx, host } = this.#store
    const { id, name, input, timing } = schedule
    const now = Date.now()
    const stored = db.select({ nextAt: schedules.nextAt }).from(schedules).where(eq(schedules.id, id)).get()
    if (stored && stored.nextAt > now) return stored.nextAt

    const nextAt = schedule.next(now)
    db.insert(schedules)
      .values({ id, name, input, timing, nextAt })
      .onConflictDoUpdate({ target: schedules.id, set: { nextAt } })
      .run()
    if (!stored && 'cron' in timing) return nextAt

    const result = this.#transitions.start(schedule.request())
    if ('refused' in result) {
      tx.afterCommit(() =>
        host.logger.warn({ job: name, limit: result.refused }, 'A limit refused a scheduled run'),
      )
    }
    return nextAt
  }
}
