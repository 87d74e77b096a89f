// The queue is the queued rows of the `workers` table. One index has the due ones, line by line. The others are
// `deferred`, and stand in an index by time, so that no claim has to look past them.
import { and, asc, eq, gt, gte, inArray, lt, lte, or, sql } from 'drizzle-orm'
import { SUSPECT_AFTER } from '../lifecycle.js'
import { boundLimit, compile, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { counts, IS_DEFERRED, IS_IN_LINE, ROW, type Row, workers } from './schema.js'

const { placeholder } = sql

/** Bounds how long a claim holds the lock when many Workers become due together. */
const ADMITTED_AT_ONCE = 1000

export type Line = Pick<Row, 'name' | 'background' | 'scope'>

export class Queue {
  readonly #db: Db
  readonly #anyInLine: Statement<Row>
  readonly #nextLine: Statement<Row>
  readonly #front: Statement<Row>
  readonly #firstDeferred: Statement<Row>
  readonly #defer: Statement<Row>
  readonly #admit: Statement<Row>
  readonly #withQueued

  constructor({ client, db }: Connection) {
    const { seq, scope, runAt } = workers
    const now = placeholder('now')
    const ofJob = eq(workers.name, placeholder('name'))
    const ofKind = and(ofJob, IS_IN_LINE, eq(workers.background, placeholder('background')))
    const inLine = and(ofKind, eq(scope, placeholder('scope')))
    const claimable = and(
      inLine,
      lte(runAt, now),
      eq(workers.kind, 'defined'),
      or(placeholder('suspect').getSQL(), lt(workers.recoveries, SUSPECT_AFTER)),
    )
    const scopes = () => db.select({ scope }).from(workers)
    // Without the order, SQLite would look through every queued Worker, the deferred ones too.
    const anyInLine = scopes().where(and(ofJob, IS_IN_LINE)).orderBy(asc(workers.background), asc(scope))
    const fromScope = and(ofKind, gte(scope, placeholder('scope')))
    const front = db
      .select(ROW)
      .from(workers)
      .where(claimable)
      .orderBy(asc(runAt), asc(seq))
      .limit(boundLimit)
    const deferred = db.select({ runAt }).from(workers).where(and(ofJob, IS_DEFERRED)).orderBy(asc(runAt))
    const nowDue = db
      .select({ seq })
      .from(workers)
      .where(and(ofJob, IS_DEFERRED, lte(runAt, now)))
      .orderBy(asc(runAt), asc(seq))
      .limit(boundLimit)
    const setDeferred = (value: boolean) => db.update(workers).set({ deferred: value })

    this.#db = db
    this.#anyInLine = compile(client, workers, anyInLine, { scope })
    this.#nextLine = compile(client, workers, scopes().where(fromScope).orderBy(asc(scope)), { scope })
    this.#front = compile(client, workers, front, ROW)
    this.#firstDeferred = compile(client, workers, deferred, { runAt })
    this.#defer = compile(client, workers, setDeferred(true).where(and(inLine, gt(runAt, now))))
    this.#admit = compile(client, workers, setDeferred(false).where(inArray(seq, nowDue)))
    this.#withQueued = db
      .select({ name: counts.name })
      .from(counts)
      .where(and(eq(counts.state, 'queued'), gt(counts.count, 0)))
      .prepare()
  }

  hasLines(name: string): boolean {
    return this.#anyInLine.get({ name }) !== undefined
  }

  /** The scope of the first line of this kind, from this scope on. */
  scopeFrom({ name, background, scope }: Line): string | undefined {
    return this.#nextLine.get({ name, background: Number(background), scope })?.scope
  }

  /** The line's first Workers that may be claimed. Inside a transaction. */
  front({ name, background, scope }: Line, limit: number, suspect: boolean, now: number): Row[] {
    const values = { name, background: Number(background), scope, limit, suspect: Number(suspect), now }
    const rows = this.#front.all(values)
    // 0.2.0 defers nothing, and a clock that is set back leaves Workers in line that are not due.
    if (rows.length === 0) this.#defer.run(values)
    return rows
  }

  /** When the job's first deferred Worker is due, which may be in the past. */
  nextAt(name: string): number | undefined {
    return this.#firstDeferred.get({ name })?.runAt
  }

  hasNewlyDue(name: string, now: number): boolean {
    return (this.nextAt(name) ?? Infinity) <= now
  }

  /** Puts the deferred Workers that have become due in their lines. Inside a transaction. */
  admit(name: string, now: number): void {
    if (this.hasNewlyDue(name, now)) this.#admit.run({ name, now, limit: ADMITTED_AT_ONCE })
  }

  jobsWithQueued(): string[] {
    return this.#withQueued.values().flat() as string[]
  }

  position(id: string): number | undefined {
    const db = this.#db
    const { seq, name, background, scope, runAt } = workers
    const own = db
      .select({ seq, name, background, scope, runAt })
      .from(workers)
      .where(and(eq(workers.id, id), eq(workers.state, 'queued')))
      .get()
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
  }
}
