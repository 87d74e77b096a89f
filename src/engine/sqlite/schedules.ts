// The `schedules` table. The process that moves a row's `nextAt` on is the one that fires the tick.
import { eq, inArray } from 'drizzle-orm'
import type { ScheduleInfo } from '../queries.js'
import type { Tick } from '../store.js'
import type { Connection } from './connection.js'
import { schedules } from './schema.js'

const { id, nextAt } = schedules

export type Schedules = ReturnType<typeof schedulesOn>

export const schedulesOn = ({ db }: Connection) => ({
  all: (): ScheduleInfo[] => db.select().from(schedules).all(),
  remove: (ids: string[]): void => void db.delete(schedules).where(inArray(id, ids)).run(),

  nextTick: (schedule: string): number =>
    db.select({ nextAt }).from(schedules).where(eq(id, schedule)).get()?.nextAt ?? 0,

  advance({ schedule, from }: Tick): void {
    const moveOn = { target: id, set: { nextAt: schedule.nextAt }, setWhere: eq(nextAt, from) }
    db.insert(schedules).values(schedule).onConflictDoUpdate(moveOn).run()
  },
})
