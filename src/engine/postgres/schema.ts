// The tables. Their names have no schema, as the migrations run with ours as the search path.
// The view, the triggers and the functions on them are in drizzle/postgres/.
import { sql } from 'drizzle-orm'
import {
  bigint,
  boolean,
  customType,
  index,
  integer,
  jsonb,
  pgTable,
  primaryKey,
  uniqueIndex,
} from 'drizzle-orm/pg-core'

/** Compared byte by byte, which is quick, and the same under every locale. */
const text = customType<{ data: string }>({ dataType: () => 'text COLLATE "C"' })
const bytes = customType<{ data: Uint8Array }>({ dataType: () => 'bytea' })
const whole = (name: string) => bigint(name, { mode: 'number' }).notNull()

const textOf = (field: string) => text().notNull().generatedAlwaysAs(`record ->> '${field}'`)
const timeOf = (name: string, field: string) =>
  whole(name).generatedAlwaysAs(sql.raw(`(record -> '${field}')::bigint`))

/** One row for each run. It is the queue too. */
export const workers = pgTable(
  'workers',
  {
    seq: whole('seq').generatedAlwaysAsIdentity(),
    runAt: timeOf('run_at', 'runAt'),
    keepUntil: timeOf('keep_until', 'keepUntil'),
    /** One more than that of the newest run of its family, when it was made. */
    generation: whole('generation'),
    /** Its family had no unfinished run when it was made. */
    sole: boolean().notNull(),
    /** It was not due when it was written. A claim ends this once it is. */
    delayed: boolean().notNull(),
    waiting: boolean().notNull().generatedAlwaysAs(sql`(record -> 'waiting')::boolean`),
    id: textOf('id').primaryKey(),
    name: textOf('name'),
    key: textOf('key'),
    family: text().notNull().generatedAlwaysAs(`coalesce(record ->> 'family', record ->> 'key')`),
    scope: textOf('scope'),
    state: textOf('state'),
    /** A queued Worker's line. Claims take from those that start with `a`, and `b` if they may be background ones. */
    line: text().generatedAlwaysAs(
      `case when record ->> 'state' = 'queued' then case when record ->> 'kind' = 'wrapped' then 'w' else '' end || ` +
        `case when (record -> 'background')::boolean then 'b:' else 'a:' end || (record ->> 'scope') end`,
    ),
    /** A `WorkerRecord` without `input` and `result`. */
    record: jsonb().notNull(),
    input: text().notNull(),
    result: bytes(),
  },
  (table) => [
    index('workers_by_key').on(table.key, table.seq),
    index('workers_successes').on(table.key, table.seq).where(sql`state = 'succeeded'`),
    // These two keep two starts of one key apart, though neither can see the other's uncommitted row.
    uniqueIndex('workers_by_family').on(table.family, table.generation),
    uniqueIndex('workers_unfinished').on(table.family).where(sql`sole and state in ('queued', 'running')`),
    index('workers_by_state').on(table.name, table.state, table.seq),
    // As one expression, so that the planner never takes the index above for it.
    index('workers_by_scope').on(sql`(scope || ' ' || state || ' ' || name)`, table.seq),
    index('workers_queue')
      .on(table.name, table.line, table.runAt, table.seq)
      .where(sql`line is not null and not delayed`),
    index('workers_delayed').on(table.name, table.runAt).where(sql`delayed`),
    index('workers_expiry').on(table.keepUntil).where(sql`keep_until < 8640000000000000`),
  ],
)

/** A running Worker's latest `progress` and `rev`. Each write leaves a dead row, which is small here. */
export const progress = pgTable('progress', { worker: text().primaryKey(), patch: jsonb().notNull() })

export const steps = pgTable(
  'steps',
  {
    seq: whole('seq').generatedAlwaysAsIdentity(),
    storedAt: whole('stored_at'),
    worker: text().notNull(),
    /** Of the name, which may be too long for an index. */
    digest: bytes().notNull(),
    name: text().notNull(),
    value: text().notNull(),
  },
  (table) => [primaryKey({ columns: [table.worker, table.digest] })],
)

/** An index on the `tags` of `workers`. */
export const tagged = pgTable(
  'tagged',
  { tag: text().notNull(), name: text().notNull(), seq: whole('seq'), worker: text().notNull() },
  (table) => [primaryKey({ columns: [table.tag, table.name, table.seq] })],
)

export const largeValues = pgTable(
  'large_values',
  {
    id: text().primaryKey(),
    /** It is null while the value is staged, and once it is released. */
    worker: text(),
    kind: text().notNull(),
    size: whole('size').default(0),
    /** A reader needs it until then. Both times are on the database's clock. */
    readUntil: whole('read_until').default(0),
    /** Null while it has a Worker. */
    removeAt: bigint('remove_at', { mode: 'number' }),
  },
  (table) => [
    index('values_by_worker').on(table.worker).where(sql`worker is not null`),
    index('values_to_remove').on(table.removeAt).where(sql`remove_at is not null`),
  ],
)

/** `ends` is the offset after a chunk's last byte, so the first chunk past an offset is the one that holds it. */
export const chunks = pgTable(
  'chunks',
  { value: text().notNull(), ends: whole('ends'), data: bytes().notNull() },
  (table) => [primaryKey({ columns: [table.value, table.ends] })],
)

/** Each connection adds to rows of its own, so none waits for another's commit. Upkeep folds them into shard 0. */
const shard = () => integer().notNull().default(sql`pg_backend_pid()`)

/** Triggers keep it in step with `workers`. The state `''` has the size of steps and large values. */
export const counts = pgTable(
  'counts',
  {
    name: text().notNull(),
    state: text().notNull(),
    shard: shard(),
    count: whole('count'),
    waiting: whole('waiting'),
    size: whole('size'),
  },
  (table) => [primaryKey({ columns: [table.name, table.state, table.shard] })],
)

export const history = pgTable(
  'history',
  {
    minute: whole('minute'),
    name: text().notNull(),
    shard: shard(),
    succeeded: whole('succeeded'),
    failed: whole('failed'),
    cancelled: whole('cancelled'),
    totalTime: whole('total_time'),
    longestTime: whole('longest_time'),
  },
  (table) => [primaryKey({ columns: [table.minute, table.name, table.shard] })],
)

export const jobs = pgTable('jobs', {
  name: text().primaryKey(),
  /** The last line that had its turn, and the last background one. */
  turn: text().notNull().default(''),
  backgroundTurn: text('background_turn').notNull().default('b'),
})

/** An asker counts for as long as its Worker has this state and attempt. */
export const askers = pgTable('askers', {
  worker: text().primaryKey(),
  name: text().notNull(),
  state: text().notNull(),
  attempt: whole('attempt'),
  rank: whole('rank').generatedAlwaysAsIdentity(),
  until: whole('until'),
})

/** The attempts that have begun under a rate. */
export const begun = pgTable(
  'begun',
  {
    name: text().notNull(),
    until: whole('until'),
    seq: whole('seq').generatedAlwaysAsIdentity(),
    count: whole('count'),
  },
  (table) => [primaryKey({ columns: [table.name, table.until, table.seq] })],
)

export const runners = pgTable('runners', {
  id: text().primaryKey(),
  /** A `RunnerInfo`. */
  info: jsonb().notNull(),
  lease: whole('lease'),
  beatAt: whole('beat_at'),
  /** The advisory lock that its own connection holds, unless that goes through a pooler. */
  lock: bigint({ mode: 'number' }),
})

/** One row, with the latest time that any process's clock has shown. */
export const clock = pgTable('clock', { id: integer().primaryKey(), latest: whole('latest') })

/** `info` is a `ScheduleInfo`. */
export const schedules = pgTable('schedules', { id: text().primaryKey(), info: jsonb().notNull() })
