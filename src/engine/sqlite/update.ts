import { and, eq, sql } from 'drizzle-orm'
import type { Patch } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Change, Updated } from '../store.js'
import type { Chunks } from './chunks.js'
import { byColumns, compile, placeholders, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { Counts } from './counts.js'
import type { PlaceKeeper } from './places.js'
import type { Reads } from './reads.js'
import { type Row, runners, steps, tagged, workers } from './schema.js'

const { placeholder } = sql

/** What a write to a Worker has to keep in step. */
export interface Tables {
  reads: Reads
  counts: Counts
  chunks: Chunks
  places: PlaceKeeper
}

export function tagIndexer({ db }: Connection): (worker: number, record: WorkerRecord) => void {
  const values = placeholders<typeof tagged.$inferInsert>(['worker', 'tag', 'name'])
  const add = db.insert(tagged).values(values).onConflictDoNothing().prepare()
  return (worker, { name, tags }) => {
    for (const tag of tags) add.run({ worker, name, tag })
  }
}

/** Changes to Workers. Each method runs inside a transaction. */
export class Updates {
  readonly #connection: Connection
  readonly #tables: Tables
  readonly #ifExpected: (expect: object) => Statement<Row>
  readonly #set: (patch: object) => Statement<Row>
  readonly #indexTags
  readonly #addStep

  constructor(connection: Connection, tables: Tables) {
    const { client, db } = connection
    // These can change though a Worker is as expected, so they are read again.
    const { seq, key, rev, undelivered, recoveries, keepUntil, progress, firstRun } = workers
    const { runAt, background, waiting } = workers
    const mutable = {
      seq,
      key,
      rev,
      undelivered,
      recoveries,
      keepUntil,
      progress,
      firstRun,
      runAt,
      background,
      waiting,
    }
    const is = (name: string) => eq(workers[name as keyof Row], placeholder(name))

    this.#connection = connection
    this.#tables = tables
    this.#ifExpected = byColumns((names) => {
      const query = db
        .select(mutable)
        .from(workers)
        .where(and(is('id'), ...names.map(is)))
      return compile(client, workers, query, mutable)
    })
    // SQLite rewrites the index of each column that is set, so no statement sets more than it has to.
    this.#set = byColumns((names) =>
      compile(client, workers, db.update(workers).set(placeholders<Row>(names)).where(is('seq'))),
    )
    this.#indexTags = tagIndexer(connection)
    this.#addStep = db
      .insert(steps)
      .values(placeholders<typeof steps.$inferInsert>(['worker', 'name', 'value', 'storedAt']))
      .onConflictDoNothing()
      .prepare()
  }

  /** The Worker as it is stored, if it is as expected. */
  current(record: WorkerRecord, expect: Change['expect']): Row | undefined {
    const mutable = this.#ifExpected(expect).get(Object.assign({ id: record.id }, expect))
    return mutable && Object.assign({ ...record }, mutable)
  }

  apply(change: Change): Updated {
    const { counts, chunks, places } = this.#tables
    const { caps, step, keep, adopt, release, retireBy } = change
    const row = this.current(change.record, change.expect)
    if (!row || (change.orphaned && this.#hasEntry(row.runner))) return undefined
    if (counts.isFull(row.name, change.storedSize)) return 'storedSize'
    const refusal = caps && places.ask(row, caps)
    if (refusal) return refusal

    if (step) this.#addStep.run({ worker: row.seq, ...step })
    if (keep) chunks.keep(keep)
    if (adopt) chunks.adopt(row, adopt.id, 'kept')
    if (release) chunks.release(row.id, release)
    if (retireBy !== undefined && !row.firstRun) this.#retireLastSuccess(row.key, retireBy)
    if (change.patch.waiting || (change.patch.state ?? 'running') !== 'running') places.freed(row.name)
    return change.quiet ? this.#writeIfNew(row, change.patch) : this.advance(row, change.patch)
  }

  advance(row: Row, patch: Patch): Row {
    patch.rev = row.rev + 1
    // Under another key, the run may no longer be the first.
    const next = this.#write(row, patch.key ? { ...patch, firstRun: false } : patch)
    if (patch.state) this.#tables.counts.countChange(row, next)
    if (patch.tags) this.#indexTags(row.seq, next)
    if (patch.key) this.#connection.cache.drop(next)
    return next
  }

  /** Most steps change nothing in their Worker's row, which is then left alone. */
  #writeIfNew(row: Row, patch: Patch): Row {
    const isNew = Object.entries(patch).some(([name, value]) => row[name as keyof Row] !== value)
    return isNew ? this.#write(row, patch) : row
  }

  #write<Some extends Pick<Row, 'seq' | 'id' | 'key'>>(row: Some, patch: Partial<Row>): Some {
    const next = Object.assign({ ...row }, patch)
    if (patch.runAt === undefined) this.#set(patch).run(next)
    else {
      const deferred = patch.runAt > Date.now()
      this.#set({ ...patch, deferred }).run({ ...next, deferred })
    }
    this.#connection.cache.drop(row)
    return next
  }

  /** Each success retires the one before it, so there are no others to look for. */
  #retireLastSuccess(key: string, keepUntil: number): void {
    const row = this.#tables.reads.lastSuccess(key)
    if (row && row.keepUntil > keepUntil) this.#write(row, { keepUntil })
  }

  #hasEntry(runner: string | null): boolean {
    const { db } = this.#connection
    return !!db
      .select({ id: runners.id })
      .from(runners)
      .where(eq(runners.id, runner ?? ''))
      .get()
  }
}
