// When recent attempts began, for the jobs that have a `rate`.
import { and, asc, desc, eq, getTableColumns, gt, lte, sql } from 'drizzle-orm'
import type { Places } from '../caps.js'
import { compile, placeholders, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { starts } from './schema.js'

const { placeholder } = sql

type Start = typeof starts.$inferSelect

/** Each row has a running total, so that counting costs the same under any `limit`. Writes run inside a transaction. */
export class Starts {
  readonly #db: Db
  readonly #last: Statement<Start>
  readonly #firstAfter: Statement<Start>
  readonly #add: Statement<Start>
  readonly #removeUpTo: Statement<Start>
  readonly #bringBackTo: Statement<Start>

  constructor({ client, db }: Connection) {
    const { at, before } = starts
    const ofJob = eq(starts.name, placeholder('name'))
    const isLater = and(ofJob, gt(at, placeholder('time')))
    const all = () => db.select().from(starts)
    const row = placeholders<Start>(Object.keys(getTableColumns(starts)))
    const bringBack = db.update(starts).set({ at: sql`${placeholder('time')}` })
    this.#db = db
    this.#last = compile(client, starts, all().where(ofJob).orderBy(desc(at), desc(before)))
    this.#firstAfter = compile(client, starts, all().where(isLater).orderBy(asc(at), asc(before)))
    this.#add = compile(client, starts, db.insert(starts).values(row))
    this.#removeUpTo = compile(
      client,
      starts,
      db.delete(starts).where(and(ofJob, lte(at, placeholder('time')))),
    )
    this.#bringBackTo = compile(client, starts, bringBack.where(isLater))
  }

  /** It looks back for the `per` of the latest start, or for `longest` if a deploy has shortened that. */
  recent(name: string, now: number, longest = Infinity): Pick<Places, 'begun' | 'rateFreesIn'> {
    const last = this.#last.get({ name })
    const per = Math.min(last?.per ?? 0, longest)
    const first = last && this.#firstAfter.get({ name, time: now - per })
    if (!first) return { begun: 0, rateFreesIn: 0 }
    return {
      begun: last.before + last.count - first.before,
      rateFreesIn: Math.min(first.at, now) + per - now,
    }
  }

  add(name: string, count: number, per: number, now: number): void {
    if (count === 0) return
    const last = this.#last.get({ name })
    this.#removeUpTo.run({ name, time: now - Math.min(per, last?.per ?? per) })
    this.#add.run({ name, at: now, before: last ? last.before + last.count : 0, count, per })
  }

  /** A start from the future was logged before the clock was set back. It counts as if it had just happened. */
  correctForClock(name: string, now: number): void {
    this.#bringBackTo.run({ name, time: now })
  }

  forgetOld(now: number): void {
    this.#db.delete(starts).where(sql`at + per <= ${now}`).run()
  }
}
