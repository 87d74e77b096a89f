// Keeps `counts` and `history`, with one write to each of their rows per transaction. A trigger for each
// Worker would cost a sixth of a small job's time. Only deletions have one, so that those made by hand count.
import { and, asc, eq, getTableColumns, gt, gte, lt, notInArray, sql } from 'drizzle-orm'
import { bucketOf } from '../lifecycle.js'
import type { JobUsage } from '../limits.js'
import { type Bucket, type Count, HISTORY_KEPT, type HistoryQuery } from '../queries.js'
import { isFinished, sizeOf, type WorkerRecord, type WorkerState } from '../record.js'
import { matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import { counts, history, queues, sizes } from './schema.js'

type CountRow = typeof counts.$inferSelect

/** One transaction's additions to a job's figures. */
interface Pending {
  counts: Map<WorkerState, CountRow>
  minutes: Map<number, typeof history.$inferSelect>
  /** The job's rows in `counts`, once they have been read. */
  saved?: CountRow[]
}

const SUMS = ['succeeded', 'failed', 'cancelled', 'totalTime'] as const

export type Counts = ReturnType<typeof countsOn>

export function countsOn({ db, prepare, tx }: Connection) {
  const { name, state, count } = counts
  const readCounts = prepare(db.select().from(counts).where(matching(counts, 'name')))
  const readSize = prepare(db.select({ size: sizes.size }).from(sizes).where(matching(sizes, 'name')))
  const readQueue = prepare(db.select().from(queues).where(matching(queues, 'name')))
  const readAll = prepare(
    db
      .select({ name, state, count, waiting: queues.waiting })
      .from(counts)
      .leftJoin(queues, and(eq(queues.name, name), eq(state, 'queued')))
      .where(gt(count, 0)),
  )
  const withQueued = db
    .select({ name })
    .from(counts)
    .where(and(eq(state, 'queued'), gt(count, 0)))
  const readWithQueued = prepare(withQueued)
  const addCount = prepare(
    db
      .insert(counts)
      .values(placeholders(...Object.keys(getTableColumns(counts))))
      .onConflictDoUpdate({
        target: [name, state],
        set: { count: sql`count + excluded.count`, size: sql`size + excluded.size` },
      }),
  )
  const addMinute = prepare(
    db
      .insert(history)
      .values(placeholders(...Object.keys(getTableColumns(history))))
      .onConflictDoUpdate({
        target: [history.minute, history.name],
        set: {
          succeeded: sql`succeeded + excluded.succeeded`,
          failed: sql`failed + excluded.failed`,
          cancelled: sql`cancelled + excluded.cancelled`,
          totalTime: sql`total_time + excluded.total_time`,
          longestTime: sql`max(longest_time, excluded.longest_time)`,
        },
      }),
  )

  const byJob = new Map<string, Pending>()
  tx.around({ begin: () => byJob.clear(), end: save })

  function pendingFor(name: string): Pending {
    if (!byJob.has(name)) byJob.set(name, { counts: new Map(), minutes: new Map() })
    return byJob.get(name) as Pending
  }

  /** Comes before the commit, and before anything else in the transaction that reads or changes `counts`. */
  function save(): void {
    for (const pending of byJob.values()) {
      for (const count of pending.counts.values()) addCount.run(count)
      for (const minute of pending.minutes.values()) addMinute.run(minute)
    }
    byJob.clear()
  }

  function tally(record: WorkerRecord, change: 1 | -1): void {
    const { name, state } = record
    const pending = pendingFor(name).counts
    const count = pending.get(state) ?? { name, state, count: 0, size: 0 }
    count.count += change
    count.size += change * sizeOf(record)
    pending.set(state, count)
  }

  /** `queued` still includes the Workers that are waiting. */
  function usage(name: string): JobUsage {
    const pending = pendingFor(name)
    pending.saved ??= readCounts.all({ name })
    const used = { queued: 0, stored: 0, storedSize: readSize.get({ name })?.size ?? 0 }
    const add = ({ state, count, size }: CountRow): void => {
      if (state === 'queued') used.queued += count
      used.stored += count
      used.storedSize += size
    }
    pending.saved.forEach(add)
    pending.counts.forEach(add)
    return used
  }

  return {
    save,
    usage,
    isFull: (name: string, limit = Infinity): boolean => limit < Infinity && usage(name).storedSize >= limit,
    waiting: (name: string): number => readQueue.get({ name })?.waiting ?? 0,
    all: (): Count[] => readAll.all().map(({ waiting, ...rest }) => (waiting ? { ...rest, waiting } : rest)),
    jobsWithQueued: (): string[] => readWithQueued.all().map(({ name }) => name),

    /** A Worker is about to leave its state. */
    leave: (record: WorkerRecord): void => tally(record, -1),

    /** A Worker was made, or has a new state. */
    enter(record: WorkerRecord): void {
      tally(record, 1)
      if (!isFinished(record)) return
      const bucket = bucketOf(record)
      const { minutes } = pendingFor(record.name)
      const minute = minutes.get(bucket.at)
      if (!minute) return void minutes.set(bucket.at, { ...bucket, minute: bucket.at, name: record.name })
      for (const sum of SUMS) minute[sum] += bucket[sum]
      minute.longestTime = Math.max(minute.longestTime, bucket.longestTime)
    },

    history: ({ since, step, name }: HistoryQuery): Bucket[] =>
      db
        .select({
          at: sql<number>`${history.minute} - ${history.minute} % ${step}`.as('at'),
          succeeded: sql<number>`sum(succeeded)`,
          failed: sql<number>`sum(failed)`,
          cancelled: sql<number>`sum(cancelled)`,
          totalTime: sql<number>`sum(total_time)`,
          longestTime: sql<number>`max(longest_time)`,
        })
        .from(history)
        .where(and(gte(history.minute, since), name === undefined ? undefined : eq(history.name, name)))
        .groupBy(sql`at`)
        .orderBy(asc(sql`at`))
        .all(),

    /** Deletes old history, and the rows of empty queues. */
    forgetOld(): void {
      const isOld = lt(history.minute, Date.now() - HISTORY_KEPT)
      db.delete(history).where(isOld).run()
      save()
      db.delete(queues).where(notInArray(queues.name, withQueued)).run()
    },
  }
}
