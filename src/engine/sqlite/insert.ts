// Makes a Worker, unless a run, a tick or a limit stands in the way.
import { and, desc, eq, inArray, or, sql } from 'drizzle-orm'
import { type Refusal, reachedLimit } from '../limits.js'
import { familyOf, type WorkerRecord } from '../record.js'
import type { Inserted, InsertGuards } from '../store.js'
import { boundLimit, compile, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import type { Schedules } from './schedules.js'
import { clock, IS_ACTIVE, ROW, type Row, runners, workers } from './schema.js'
import { type Tables, tagIndexer } from './update.js'

const { placeholder } = sql

/** The function that it gives runs inside a transaction. */
export function inserter(
  connection: Connection,
  { reads, counts, chunks }: Tables,
  schedules: Schedules,
): (record: WorkerRecord, guards: InsertGuards) => Inserted {
  const { client, db, cache } = connection
  const seq = sql`(select max(deleted_seq, coalesce((select max(seq) from ${workers}), 0)) + 1 from ${clock})`
  const deferred = sql`${placeholder('runAt')} > ${placeholder('createdAt')}`
  const values = { ...placeholders<Row>(Object.keys(ROW)), seq, deferred }
  const insertAs = (firstRun: boolean) =>
    compile(client, workers, db.insert(workers).values({ ...values, firstRun }))
  const [insertFirst, insertLater] = [insertAs(true), insertAs(false)]
  const indexTags = tagIndexer(connection)
  const liveRunners = db
    .select({ id: runners.id })
    .from(runners)
    .where(sql`abs(${placeholder('now')} - seen_at) < lease`)
  const willRun = or(
    eq(workers.kind, 'defined'),
    eq(workers.state, 'running'),
    inArray(workers.runner, liveRunners),
  )
  const inScope = and(
    eq(workers.name, placeholder('name')),
    eq(workers.scope, placeholder('scope')),
    IS_ACTIVE,
  )
  // The plus sign keeps SQLite to the scope's index. Its running and waiting Workers are mostly the older ones.
  const queuedInScope = db
    .select({ id: workers.id })
    .from(workers)
    .where(and(inScope, sql`+state = 'queued' and not waiting`))
    .orderBy(desc(workers.seq))
    .prepare()
  const active = db
    .select({ id: workers.id })
    .from(workers)
    .where(and(inScope, willRun))
    .limit(boundLimit)
    .prepare()

  function refusal({ name, scope }: WorkerRecord, { limits, largeInput }: InsertGuards): Refusal | undefined {
    const limit = limits.maxActivePerScope
    if (limit < Infinity) {
      const rivals = active.all({ name, scope, limit, now: Date.now() })
      if (rivals.length >= limit) return { refused: 'maxActivePerScope', activeId: rivals[0]?.id }
    }
    const usage = counts.usage(name)
    usage.storedSize += largeInput?.size ?? 0
    if (usage.queued >= limits.queued) usage.queued -= counts.waiting(name)
    const refused = reachedLimit(usage, limits, () => !!queuedInScope.get({ name, scope }))
    return refused && { refused }
  }

  return (record, guards) => {
    const { tick, largeInput } = guards
    if (tick && schedules.nextTick(tick.schedule.id) !== tick.from) return 'fired'
    const newest = reads.newest(record.key, familyOf(record))
    if (newest && newest.id !== guards.replaces) return { inTheWay: newest }
    const refused = refusal(record, guards)
    if (refused || guards.dryRun) return refused ?? true

    indexTags(Number((newest ? insertLater : insertFirst).run(record).lastInsertRowid), record)
    counts.countChange(undefined, record)
    cache.drop(record)
    if (largeInput) chunks.adopt(record, largeInput.id, 'input')
    if (tick) schedules.advance(tick)
    return true
  }
}
