import { eq, inArray } from 'drizzle-orm'
import type { ScheduleInfo } from '../queries.js'
import type { Tick } from '../store.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { schedules } from './schema.js'

/** The `schedules` table. The process that moves a row's `nextAt` on is the one that fires the tick. */
export class Schedules {
  readonly #db: Db

  constructor({ db }: Connection) {
    this.#db = db
  }

  all(): ScheduleInfo[] {
    return this.#db.select().from(schedules).all()
  }

  nextTick(id: string): number {
    return (
      this.#db.select({ nextAt: schedules.nextAt }).from(schedules).where(eq(schedules.id, id)).get()
        ?.nextAt ?? 0
    )
  }

  advance({ schedule, from }: Tick): void {
    const moveOn = {
      target: schedules.id,
      set: { nextAt: schedule.nextAt },
      setWhere: eq(schedules.nextAt, from),
    }
    this.#db.insert(schedules).values(schedule).onConflictDoUpdate(moveOn).run()
  }

  remove(ids: string[]): void {
    this.#db.delete(schedules).where(inArray(schedules.id, ids)).run()
  }
}
