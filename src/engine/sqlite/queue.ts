// The queue is the queued rows of the `workers` table. One index has the due ones, line by line. The others are
// `deferred`, and stand in an index by time, so that no claim has to look past them.
import { and, asc, eq, gt, gte, inArray, lt, lte, or, type SQL, sql } from 'drizzle-orm'
import { SUSPECT_AFTER } from '../lifecycle.js'
import { boundLimit, given, matching } from './commands.js'
import type { Connection } from './connection.js'
import { IS_DEFERRED, IS_IN_LINE, ROW, type Row, workers } from './schema.js'

/** Bounds how long a claim holds the lock when many Workers become due together. */
const ADMITTED_AT_ONCE = 1000

export type Line = Pick<Row, 'name' | 'background' | 'scope'>

export type Queue = ReturnType<typeof queueOn>

export function queueOn({ db, prepare }: Connection) {
  const { seq, name, background, scope, runAt } = workers
  const ofJob = matching(workers, 'name')
  const ofKind = and(IS_IN_LINE, matching(workers, 'name', 'background'))
  const inLine = and(ofKind, matching(workers, 'scope'))
  const isDue = lte(runAt, given('now'))
  const isAllowed = or(given('suspect').getSQL(), lt(workers.recoveries, SUSPECT_AFTER))
  const claimable = and(inLine, isDue, eq(workers.kind, 'defined'), isAllowed)
  const scopes = (where?: SQL) => db.select({ scope }).from(workers).where(where)
  const deferred = (where?: SQL) =>
    db
      .select({ seq, runAt })
      .from(workers)
      .where(and(ofJob, IS_DEFERRED, where))
      .orderBy(runAt, seq)
  const nowDue = db.select({ seq: sql`seq` }).from(deferred(isDue).limit(boundLimit).as('due'))
  const setDeferred = (value: boolean, where?: SQL) =>
    prepare(db.update(workers).set({ deferred: value }).where(where))

  // Without the order, SQLite would look through every queued Worker, the deferred ones too.
  const anyInLine = prepare(scopes(and(ofJob, IS_IN_LINE)).orderBy(background, scope))
  const nextLine = prepare(scopes(and(ofKind, gte(scope, given('scope')))).orderBy(asc(scope)))
  const front = prepare(db.select(ROW).from(workers).where(claimable).orderBy(runAt, seq).limit(boundLimit))
  const firstDeferred = prepare(deferred())
  const defer = setDeferred(true, and(inLine, gt(runAt, given('now'))))
  const admit = setDeferred(false, inArray(seq, nowDue))
  const isQueued = and(matching(workers, 'id'), eq(workers.state, 'queued'))
  const placeOf = prepare(db.select({ seq, name, background, scope, runAt }).from(workers).where(isQueued))

  /** When the job's first deferred Worker is due, which may be in the past. */
  const nextAt = (name: string): number | undefined => firstDeferred.get({ name })?.runAt
  const hasNewlyDue = (name: string, now: number): boolean => (nextAt(name) ?? Infinity) <= now

  return {
    nextAt,
    hasNewlyDue,
    hasLines: (name: string): boolean => !!anyInLine.get({ name }),

    /** The scope of the first line of this kind, from this scope on. */
    scopeFrom: (line: Line): string | undefined => nextLine.get(line)?.scope,

    /** The line's first Workers that may be claimed. Inside a transaction. */
    front({ name, background, scope }: Line, limit: number, suspect: boolean, now: number): Row[] {
      const values = { name, background, scope, limit, suspect, now }
      const rows = front.all(values)
      // 0.2.0 defers nothing, and a clock that is set back leaves Workers in line that are not due.
      if (rows.length === 0) defer.run(values)
      return rows
    },

    /** Puts the deferred Workers that have become due in their lines. Inside a transaction. */
    admit(name: string, now: number): void {
      if (hasNewlyDue(name, now)) admit.run({ name, now, limit: ADMITTED_AT_ONCE })
    },

    position(id: string): number | undefined {
      const own = placeOf.get({ id })
      if (!own) return undefined
      const inLines = sql`${workers} indexed by hono_worker_lines where name = ${own.name} and ${IS_IN_LINE}`
      const isOwnLine = sql`background = ${Number(own.background)} and scope = ${own.scope}`
      const isAhead = sql`(run_at, seq) < (${own.runAt}, ${own.seq})`
      const { rank } = db.get<{ rank: number }>(
        sql`select count(*) + 1 as rank from ${inLines} and ${isOwnLine} and ${isAhead}`,
      )
      const { others } = db.get<{ others: number }>(sql`select total(min(length, ${rank})) as others from (
        select count(*) as length from ${inLines} and not (${isOwnLine}) and run_at <= ${Date.now()}
        group by background, scope)`)
      return rank + others
    },
  }
}
