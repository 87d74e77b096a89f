// The queue is the queued rows of the `workers` table, in the order of an index.
import { and, asc, count, eq, gt, lt, lte, or, sql } from 'drizzle-orm'
import { SUSPECT_AFTER } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import { boundLimit, compile, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { counts, IS_QUEUED, type Row, workers } from './schema.js'

const { placeholder } = sql

export class Queue {
  readonly #db: Db
  readonly #due: Statement<Row>
  readonly #first
  readonly #withQueued

  constructor({ client, db }: Connection) {
    const claimable = and(
      eq(workers.name, placeholder('name')),
      IS_QUEUED,
      eq(workers.kind, 'defined'),
      or(placeholder('suspect').getSQL(), lt(workers.recoveries, SUSPECT_AFTER)),
    )
    const inOrder = [asc(workers.runAt), asc(workers.seq)]
    const isDue = and(claimable, lte(workers.runAt, placeholder('now')))

    this.#db = db
    this.#due = compile(
      client,
      workers,
      db
        .select()
        .from(workers)
        .where(isDue)
        .orderBy(...inOrder)
        .limit(boundLimit),
    )
    this.#first = db
      .select({ runAt: workers.runAt })
      .from(workers)
      .where(claimable)
      .orderBy(...inOrder)
      .prepare()
    this.#withQueued = db
      .select({ name: counts.name })
      .from(counts)
      .where(and(eq(counts.state, 'queued'), gt(counts.count, 0)))
      .prepare()
  }

  due(name: string, limit: number, suspect: boolean): Row[] {
    return this.#due.all({ name, now: Date.now(), limit, suspect: Number(suspect) })
  }

  /** When the job's first Worker is due, which may be in the past. */
  firstAt(name: string, suspect: boolean): number | undefined {
    return this.#first.get({ name, suspect: Number(suspect) })?.runAt
  }

  jobsWithQueued(): string[] {
    return this.#withQueued.values().flat() as string[]
  }

  position({ id, name, runAt }: WorkerRecord): number | undefined {
    const db = this.#db
    const seq = db
      .select({ seq: workers.seq })
      .from(workers)
      .where(and(eq(workers.id, id), IS_QUEUED))
      .get()?.seq
    if (seq === undefined) return undefined
    const notBehind = sql`(${workers.runAt}, ${workers.seq}) <= (${runAt}, ${seq})`
    return db
      .select({ place: count() })
      .from(workers)
      .where(and(eq(workers.name, name), IS_QUEUED, notBehind))
      .get()?.place
  }
}
