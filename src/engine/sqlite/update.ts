// Changes to Workers. Each function runs inside a transaction.
import type { Patch } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Change, Updated } from '../store.js'
import type { Chunks } from './chunks.js'
import { byColumns, matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import type { Counts } from './counts.js'
import type { PlaceKeeper } from './places.js'
import type { Reads } from './reads.js'
import { type Row, runners, steps, tagged, workers } from './schema.js'

const { seq, key, rev, undelivered, recoveries, keepUntil, progress, firstRun, runAt, background, waiting } =
  workers

/** These can change though a Worker is as expected, so they are read again. */
const MUTABLE = {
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

/** What a write to a Worker has to keep in step. */
export interface Tables {
  reads: Reads
  counts: Counts
  chunks: Chunks
  places: PlaceKeeper
}

export function tagIndexer({ db, prepare }: Connection): (worker: number, record: WorkerRecord) => void {
  const row = placeholders('worker', 'tag', 'name')
  const add = prepare(db.insert(tagged).values(row).onConflictDoNothing())
  return (worker, { name, tags }) => {
    for (const tag of tags) add.run({ worker, name, tag })
  }
}

export type Updates = ReturnType<typeof updatesOn>

export function updatesOn(connection: Connection, { reads, counts, chunks, places }: Tables) {
  const { db, prepare, cache } = connection
  const ifExpected = byColumns((names) =>
    prepare(
      db
        .select(MUTABLE)
        .from(workers)
        .where(matching(workers, 'id', ...names)),
    ),
  )
  // SQLite rewrites the index of each column that is set, so no statement sets more than it has to.
  const set = byColumns((names) =>
    prepare(
      db
        .update(workers)
        .set(placeholders(...names))
        .where(matching(workers, 'seq')),
    ),
  )
  const newStep = placeholders('worker', 'name', 'value', 'storedAt')
  const addStep = prepare(db.insert(steps).values(newStep).onConflictDoNothing())
  const runnerEntry = prepare(db.select({ id: runners.id }).from(runners).where(matching(runners, 'id')))
  const indexTags = tagIndexer(connection)

  /** A copy of the Worker as it is stored, if it is as expected. */
  function current(record: WorkerRecord, expect: Change['expect']): Row | undefined {
    const mutable = ifExpected(expect).get(Object.assign({ id: record.id }, expect))
    return mutable && Object.assign({ ...record }, mutable)
  }

  /** It changes `row` too, which has to be a copy that this transaction has made. */
  function write<Some extends Pick<Row, 'seq' | 'id' | 'key'>>(row: Some, patch: Partial<Row>): Some {
    cache.drop(row)
    Object.assign(row, patch)
    if (patch.runAt === undefined) set(patch).run(row)
    else {
      const deferred = patch.runAt > Date.now()
      set({ ...patch, deferred }).run({ ...row, deferred })
    }
    return row
  }

  /** As `write`, for a change that others are to notice. */
  function advance(row: Row, patch: Patch): Row {
    patch.rev = row.rev + 1
    if (patch.state) counts.leave(row)
    // Under another key, the run may no longer be the first.
    write(row, patch.key ? { ...patch, firstRun: false } : patch)
    if (patch.state) counts.enter(row)
    if (patch.tags) indexTags(row.seq, row)
    if (patch.key) cache.drop(row)
    return row
  }

  function apply(change: Change): Updated {
    const { patch, caps, step, keep, adopt, release, retireBy } = change
    const row = current(change.record, change.expect)
    if (!row || (change.orphaned && runnerEntry.get({ id: row.runner }))) return undefined
    if (counts.isFull(row.name, change.storedSize)) return 'storedSize'
    const refusal = caps && places.ask(row, caps)
    if (refusal) return refusal

    if (step) addStep.run({ worker: row.seq, ...step })
    if (keep) chunks.keep(keep)
    if (adopt) chunks.adopt(row, adopt.id, 'kept')
    if (release) chunks.release(row.id, release)
    if (retireBy !== undefined && !row.firstRun) {
      // Each success retires the one before it, so there are no others to look for.
      const earlier = reads.lastSuccess(row.key)
      if (earlier && earlier.keepUntil > retireBy) write(earlier, { keepUntil: retireBy })
    }
    if (patch.waiting || (patch.state ?? 'running') !== 'running') places.freed(row.name)
    if (!change.quiet) return advance(row, patch)
    // Most steps change nothing in their Worker's row, which is then left alone.
    const isNew = Object.entries(patch).some(([name, value]) => row[name as keyof Row] !== value)
    return isNew ? write(row, patch) : row
  }

  return { current, advance, apply }
}
