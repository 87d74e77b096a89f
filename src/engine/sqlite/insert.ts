// Makes a Worker, unless a run, a tick or a limit stands in the way.
import { and, desc, eq, inArray, or, type SQL, sql } from 'drizzle-orm'
import { type Refusal, reachedLimit } from '../limits.js'
import { familyOf, type WorkerRecord } from '../record.js'
import type { Inserted, InsertGuards } from '../store.js'
import { boundLimit, given, matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import type { Schedules } from './schedules.js'
import { clock, IS_ACTIVE, ROW, runners, workers } from './schema.js'
import { type Tables, tagIndexer } from './update.js'

/** The function that it gives runs inside a transaction. */
export function inserter(
  connection: Connection,
  { reads, counts, chunks }: Tables,
  schedules: Schedules,
): (record: WorkerRecord, guards: InsertGuards) => Inserted {
  const { db, prepare, cache } = connection
  const { id, kind, state, runner } = workers
  const seq = sql`(select max(deleted_seq, coalesce((select max(seq) from ${workers}), 0)) + 1 from ${clock})`
  const deferred = sql`${given('runAt')} > ${given('createdAt')}`
  const insertAs = (firstRun: boolean) =>
    prepare(
      db
        .insert(workers)
        .values(Object.assign(placeholders(...Object.keys(ROW)), { seq, deferred, firstRun })),
    )
  const [insertFirst, insertLater] = [insertAs(true), insertAs(false)]
  const indexTags = tagIndexer(connection)

  const isLive = sql`abs(${given('now')} - seen_at) < lease`
  const liveRunners = db.select({ id: runners.id }).from(runners).where(isLive)
  const willRun = or(eq(kind, 'defined'), eq(state, 'running'), inArray(runner, liveRunners))
  const inScope = and(matching(workers, 'name', 'scope'), IS_ACTIVE)
  const activeAnd = (where?: SQL) => db.select({ id }).from(workers).where(and(inScope, where))
  const active = prepare(activeAnd(willRun).limit(boundLimit))
  // The plus sign keeps SQLite to the scope's index. Its running and waiting Workers are mostly the older ones.
  const queuedInScope = prepare(activeAnd(sql`+state = 'queued' and not waiting`).orderBy(desc(workers.seq)))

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
    const newest = reads.newestOfAnyVersion(record.key, familyOf(record))
    if (newest && newest.id !== guards.replaces) return { inTheWay: newest }
    const refused = refusal(record, guards)
    if (refused || guards.dryRun) return refused ?? true

    indexTags(Number((newest ? insertLater : insertFirst).run(record).lastInsertRowid), record)
    counts.enter(record)
    cache.drop(record)
    if (largeInput) chunks.adopt(record, largeInput.id, 'input')
    if (tick) schedules.advance(tick)
    return true
  }
}
