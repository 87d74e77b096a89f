import { getTableColumns, sql } from 'drizzle-orm'
import { blob, index, integer, primaryKey, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import type { Caps } from '../caps.js'
import type { LargeValueKind } from '../chunks.js'
import type { ScheduleInfo } from '../queries.js'
import type { Extras, PastAttempt, Progress, StoredError, WorkerState } from '../record.js'

// SQLite uses a partial index only for a query that repeats its condition to the letter.
export const IS_IN_LINE = sql`state = 'queued' and not deferred`
export const IS_DEFERRED = sql`state = 'queued' and deferred`
export const IS_ACTIVE = sql`finished_at is null`
export const IS_LATER_SUCCESS = sql`state = 'succeeded' and not first_run`
export const IS_PERSONAL = sql`scope <> ''`
export const HAS_EXPIRY = sql`keep_until < 8640000000000000`

/** One row for each run; `WorkerRecord` explains the columns. The large ones come last, to be skipped. */
export const workers = sqliteTable(
  'hono_worker_workers',
  {
    seq: integer('seq').primaryKey(),
    id: text('id').notNull().unique(),
    name: text('name').notNull(),
    kind: text('kind').$type<'defined' | 'wrapped'>().notNull(),
    key: text('key').notNull(),
    scope: text('scope').notNull(),
    state: text('state').$type<WorkerState>().notNull(),
    rev: integer('rev').notNull(),
    attempt: integer('attempt').notNull(),
    failures: integer('failures').notNull(),
    recoveries: integer('recoveries').notNull(),
    token: text('token'),
    runner: text('runner'),
    undelivered: integer('owed', { mode: 'boolean' }).notNull(),
    ttl: integer('ttl').notNull(),
    staleFor: integer('stale_for').notNull(),
    failureTtl: integer('failure_ttl').notNull(),
    linger: integer('linger').notNull(),
    createdAt: integer('created_at').notNull(),
    runAt: integer('run_at').notNull(),
    startedAt: integer('started_at'),
    finishedAt: integer('finished_at'),
    expiresAt: integer('expires_at').notNull(),
    keepUntil: integer('keep_until').notNull(),
    progress: text('progress', { mode: 'json' }).$type<Progress>().notNull(),
    error: text('error', { mode: 'json' }).$type<StoredError>(),
    past: text('past', { mode: 'json' }).$type<PastAttempt[]>().notNull(),
    input: text('input').notNull(),
    result: blob('result', { mode: 'buffer' }).$type<Uint8Array>(),
    // A migration can only add a column at the end.
    tags: text('tags', { mode: 'json' }).$type<string[]>().notNull().default([]),
    trace: text('trace', { mode: 'json' }).$type<Record<string, string>>(),
    /** Its key had no other run when it was made. False is always safe. */
    firstRun: integer('first_run', { mode: 'boolean' }).notNull().default(false),
    family: text('family'),
    extras: text('extras', { mode: 'json' }).$type<Extras>().notNull().default({}),
    background: integer('background', { mode: 'boolean' }).notNull().default(false),
    waiting: integer('waiting', { mode: 'boolean' }).notNull().default(false),
    /** It was not yet due when it was last looked at, so it stands in no line. Claims correct either value. */
    deferred: integer('deferred', { mode: 'boolean' }).notNull().default(false),
  },
  (table) => [
    index('hono_worker_by_key').on(table.key),
    // Keys are random, so each entry costs its commit a page. Most keys have one run, which is left out.
    index('hono_worker_later_successes').on(table.key).where(IS_LATER_SUCCESS),
    index('hono_worker_by_family').on(table.family).where(sql`family is not null`),
    index('hono_worker_by_state').on(table.name, table.state),
    index('hono_worker_lines').on(table.name, table.background, table.scope, table.runAt).where(IS_IN_LINE),
    index('hono_worker_deferred').on(table.name, table.runAt).where(IS_DEFERRED),
    index('hono_worker_active').on(table.name, table.scope).where(IS_ACTIVE),
    index('hono_worker_by_scope').on(table.name, table.scope).where(IS_PERSONAL),
    index('hono_worker_expiry').on(table.keepUntil).where(HAS_EXPIRY),
  ],
)

const { deferred: _, ...rowColumns } = getTableColumns(workers)

/** What a read selects. `deferred` is left out, as it changes while the Worker does not. */
export const ROW = rowColumns

export type Row = Omit<typeof workers.$inferSelect, 'deferred'>

/** One row for each job that has needed one. */
export const queues = sqliteTable('hono_worker_queues', {
  name: text('name').primaryKey(),
  /** How many of its queued Workers are `waiting`. Triggers keep it, so it is right whoever changes a Worker. */
  waiting: integer('waiting').notNull().default(0),
  turn: text('turn', { mode: 'json' }).$type<Turn>(),
})

/** How far a job's round of turns has got. */
export interface Turn {
  /** Which kind of line is being served. */
  background: boolean
  /** For the foreground and then the background: the scopes that sort before this have had their turn. */
  from: [string, string]
}

/** The Workers that a cap has refused a place. A row counts only while its Worker is as it was then. */
export const askers = sqliteTable('hono_worker_askers', {
  rank: integer('rank').primaryKey(),
  id: text('id').notNull().unique(),
  name: text('name').notNull(),
  scope: text('scope').notNull(),
  attempt: integer('attempt').notNull(),
  returning: integer('is_returning', { mode: 'boolean' }).notNull(),
  askedAt: integer('asked_at').notNull(),
})

/** One row for each claim under a `rate`. */
export const starts = sqliteTable(
  'hono_worker_starts',
  {
    name: text('name').notNull(),
    at: integer('at').notNull(),
    /** How many attempts the job's earlier rows add up to, deleted ones included. */
    before: integer('earlier').notNull(),
    count: integer('count').notNull(),
    per: integer('per').notNull(),
  },
  (table) => [primaryKey({ columns: [table.name, table.at, table.before] })],
)

export const steps = sqliteTable(
  'hono_worker_steps',
  {
    worker: integer('worker')
      .notNull()
      .references(() => workers.seq, { onDelete: 'cascade' }),
    name: text('name').notNull(),
    storedAt: integer('stored_at').notNull(),
    value: text('value').notNull(),
  },
  (table) => [primaryKey({ columns: [table.worker, table.name] })],
)

/** An index on the `tags` of `workers`. */
export const tagged = sqliteTable(
  'hono_worker_tagged',
  {
    worker: integer('worker')
      .notNull()
      .references(() => workers.seq, { onDelete: 'cascade' }),
    tag: text('tag').notNull(),
    name: text('name').notNull(),
  },
  (table) => [
    primaryKey({ columns: [table.worker, table.tag] }),
    index('hono_worker_by_tag').on(table.tag, table.name, table.worker),
  ],
)

export const largeValues = sqliteTable(
  'hono_worker_large_values',
  {
    id: text('id').primaryKey(),
    /** The id of its Worker. It is null while the value is staged, and once it is released. */
    worker: text('worker'),
    name: text('name').notNull(),
    kind: text('kind').$type<LargeValueKind>().notNull(),
    size: integer('size').notNull(),
    /** A reader needs it until then. */
    readUntil: integer('read_until').notNull().default(0),
    /** Null while it has a Worker. Releasing sets it to 0, and the next sweep to the end of the grace. */
    removeAt: integer('remove_at'),
  },
  (table) => [
    index('hono_worker_values_by_worker').on(table.worker).where(sql`worker is not null`),
    index('hono_worker_values_to_remove').on(table.removeAt).where(sql`remove_at is not null`),
  ],
)

export const chunks = sqliteTable(
  'hono_worker_chunks',
  {
    value: text('value').notNull(),
    /** The offset after its last byte, so that the first chunk past an offset is the one that holds it. */
    end: integer('end').notNull(),
    data: blob('data', { mode: 'buffer' }).$type<Uint8Array>().notNull(),
  },
  (table) => [primaryKey({ columns: [table.value, table.end] })],
)

/** The bytes of each job's steps and large values. Triggers keep it, so it is right whoever deletes a Worker. */
export const sizes = sqliteTable('hono_worker_sizes', {
  name: text('name').primaryKey(),
  size: integer('size').notNull(),
})

/** One row, with two figures that only grow. */
export const clock = sqliteTable('hono_worker_clock', {
  id: integer('id').primaryKey(),
  /** The latest time that any process's clock has shown. */
  latest: integer('latest').notNull(),
  /** The highest `seq` that was deleted. SQLite would give it out again, and so break the cursors of lists. */
  deletedSeq: integer('deleted_seq').notNull().default(0),
})

/** Kept in step with `workers` (see `counts.ts`), so that limits and the dashboard never count rows. */
export const counts = sqliteTable(
  'hono_worker_counts',
  {
    name: text('name').notNull(),
    state: text('state').$type<WorkerState>().notNull(),
    count: integer('count').notNull(),
    size: integer('size').notNull(),
  },
  (table) => [primaryKey({ columns: [table.name, table.state] })],
)

export const history = sqliteTable(
  'hono_worker_history',
  {
    minute: integer('minute').notNull(),
    name: text('name').notNull(),
    succeeded: integer('succeeded').notNull(),
    failed: integer('failed').notNull(),
    cancelled: integer('cancelled').notNull(),
    totalTime: integer('total_time').notNull(),
    longestTime: integer('longest_time').notNull(),
  },
  (table) => [primaryKey({ columns: [table.minute, table.name] })],
)

export const runners = sqliteTable('hono_worker_runners', {
  id: text('id').primaryKey(),
  host: text('host').notNull(),
  pid: integer('pid').notNull(),
  jobs: text('jobs', { mode: 'json' }).$type<string[]>().notNull(),
  schedules: text('schedules', { mode: 'json' }).$type<string[]>().notNull(),
  concurrency: integer('concurrency').notNull(),
  lease: integer('lease').notNull(),
  startedAt: integer('started_at').notNull(),
  seenAt: integer('seen_at').notNull(),
  /** Tells this process from a later one with its pid. */
  process: text('process'),
  versions: text('versions', { mode: 'json' }).$type<Record<string, string>>(),
  caps: text('caps', { mode: 'json' }).$type<Record<string, Caps>>(),
})

export const schedules = sqliteTable('hono_worker_schedules', {
  id: text('id').primaryKey(),
  name: text('name').notNull(),
  timing: text('timing', { mode: 'json' }).$type<ScheduleInfo['timing']>().notNull(),
  nextAt: integer('next_at').notNull(),
  input: text('input').notNull(),
})
