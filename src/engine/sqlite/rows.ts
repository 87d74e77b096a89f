import {
  and,
  desc,
  eq,
  getTableColumns,
  gt,
  inArray,
  lte,
  type Placeholder,
  type SQL,
  sql,
} from 'drizzle-orm'
import type { EngineHost, Found } from '../engine.js'
import type { Patch } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { ReadCache } from './cache.js'
import type { Client, Db } from './connection.js'
import { IS_MORTAL, workers } from './schema.js'
import { compile, type Statement } from './statements.js'
import type { Transactions } from './transactions.js'

export type Row = typeof workers.$inferSelect

/** What the parts of the engine share. */
export interface Store {
  client: Client
  db: Db
  tx: Transactions
  cache: ReadCache
  host: EngineHost
}

const { placeholder } = sql

export const placeholders = <Values>(names: string[]): Values =>
  Object.fromEntries(names.map((name) => [name, placeholder(name)])) as Values

/** The `workers` table. Every write to it passes here, so that the cache and the host hear of it. */
export class Rows {
  readonly #store: Store
  readonly #byId: Statement<Row>
  readonly #latest: Statement<Row>
  readonly #good: Statement<Row>
  readonly #insert: Statement<Row>
  readonly #updates = new Map<string, Statement<Row>>()
  readonly #earlier
  readonly #anyExpired

  constructor(store: Store) {
    const { client, db } = store
    const newest = (where: SQL | undefined): Statement<Row> =>
      compile(client, workers, db.select().from(workers).where(where).orderBy(desc(workers.seq)))
    const hasKey = eq(workers.key, placeholder('key'))
    const isGood = and(hasKey, eq(workers.state, 'succeeded'))
    const columns = Object.keys(getTableColumns(workers)).filter((name) => name !== 'seq')

    this.#store = store
    this.#byId = newest(eq(workers.id, placeholder('id')))
    this.#latest = newest(hasKey)
    this.#good = newest(isGood)
    this.#insert = compile(client, workers, db.insert(workers).values(placeholders<Row>(columns)))
    this.#earlier = db
      .select({ seq: workers.seq, id: workers.id, key: workers.key })
      .from(workers)
      .where(and(isGood, gt(workers.keepUntil, placeholder('until'))))
      .prepare()
    this.#anyExpired = this.#expired(placeholder('now')).prepare()
  }

  byId(id: string): Row | undefined {
    return this.#byId.get({ id })
  }

  latest(key: string): Row | undefined {
    return this.#latest.get({ key })
  }

  readonly find = (key: string): Found => {
    const latest = this.latest(key)
    return { latest, good: !latest || latest.state === 'succeeded' ? latest : this.#good.get({ key }) }
  }

  insert(record: WorkerRecord): void {
    this.#insert.run(record)
    this.#announce(record, record)
  }

  /** Applies a change of state or progress. */
  advance(row: Row, patch: Patch): Row {
    patch.rev = row.rev + 1
    this.#update(row.seq, patch)
    const next = Object.assign({ ...row }, patch)
    this.#announce(row, patch.state && next)
    return next
  }

  /** Applies a change that no waiting page needs to hear of. */
  amend(row: Pick<Row, 'seq' | 'id' | 'key'>, patch: Patch): void {
    this.#update(row.seq, patch)
    this.#store.cache.drop(row)
  }

  /** Lets the successes that a key has so far go by `until`. */
  retire(key: string, until: number): void {
    for (const row of this.#earlier.all({ key, until })) this.amend(row, { keepUntil: until })
  }

  remove(where: SQL | undefined): number {
    const gone = this.#store.db
      .delete(workers)
      .where(where)
      .returning({ id: workers.id, key: workers.key })
      .all()
    for (const row of gone) this.#announce(row)
    return gone.length
  }

  anyExpired(): boolean {
    return this.#anyExpired.get({ now: Date.now() }) !== undefined
  }

  removeExpired(limit: number): void {
    this.remove(inArray(workers.seq, this.#expired(Date.now()).limit(limit)))
  }

  #expired(now: number | Placeholder) {
    const due = and(IS_MORTAL, lte(workers.keepUntil, now))
    return this.#store.db.select({ seq: workers.seq }).from(workers).where(due)
  }

  /** SQLite rewrites the index of each column that is set, so each set of columns has its own statement. */
  #update(seq: number, patch: Patch): void {
    const names = Object.keys(patch)
    const shape = names.join()
    let update = this.#updates.get(shape)
    if (!update) {
      const { client, db } = this.#store
      const query = db
        .update(workers)
        .set(placeholders<Row>(names))
        .where(eq(workers.seq, placeholder('seq')))
      update = compile(client, workers, query)
      this.#updates.set(shape, update)
    }
    update.run({ seq, ...patch })
  }

  #announce(row: Pick<Row, 'id' | 'key'>, moved?: WorkerRecord): void {
    const { cache, tx, host } = this.#store
    cache.drop(row)
    tx.afterCommit(() => (moved ? host.moved(moved) : host.changed(row.id)))
  }
}
