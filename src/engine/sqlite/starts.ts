// When recent attempts began, for the jobs that have a `rate`. Each row has a running total, so that counting costs
// the same under any `limit`. Writes run inside a transaction.
import { and, desc, gt, lte, type SQL, sql } from 'drizzle-orm'
import type { Places } from '../caps.js'
import { given, matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import { starts } from './schema.js'

export function startsOn({ db, prepare }: Connection) {
  const { at, before } = starts
  const ofJob = matching(starts, 'name')
  const isLater = and(ofJob, gt(at, given('time')))
  const rows = (where?: SQL) => db.select().from(starts).where(where)
  const latest = prepare(rows(ofJob).orderBy(desc(at), desc(before)))
  const firstAfter = prepare(rows(isLater).orderBy(at, before))
  const add = prepare(db.insert(starts).values(placeholders('name', 'at', 'before', 'count', 'per')))
  const removeUpTo = prepare(db.delete(starts).where(and(ofJob, lte(at, given('time')))))
  const bringBack = prepare(
    db
      .update(starts)
      .set({ at: given('time').getSQL() })
      .where(isLater),
  )

  return {
    /** It looks back for the `per` of the latest start, or for `longest` if a deploy has shortened that. */
    recent(name: string, now: number, longest = Infinity): Pick<Places, 'begun' | 'rateFreesIn'> {
      const last = latest.get({ name })
      const per = Math.min(last?.per ?? 0, longest)
      const first = last && firstAfter.get({ name, time: now - per })
      if (!first) return { begun: 0, rateFreesIn: 0 }
      return {
        begun: last.before + last.count - first.before,
        rateFreesIn: Math.min(first.at, now) + per - now,
      }
    },

    add(name: string, count: number, per: number, now: number): void {
      if (count === 0) return
      const last = latest.get({ name })
      removeUpTo.run({ name, time: now - Math.min(per, last?.per ?? per) })
      add.run({ name, at: now, before: last ? last.before + last.count : 0, count, per })
    },

    /** A start from the future was logged before the clock was set back. It counts as if it had just happened. */
    correctForClock: (name: string, now: number): void => void bringBack.run({ name, time: now }),

    forgetOld: (now: number): void => void db.delete(starts).where(sql`at + per <= ${now}`).run(),
  }
}
