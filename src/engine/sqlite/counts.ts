import { and, asc, eq, getTableColumns, gt, gte, lt, notInArray, sql } from 'drizzle-orm'
import { bucketOf } from '../lifecycle.js'
import type { JobUsage } from '../limits.js'
import { type Bucket, type Count, HISTORY_KEPT, type HistoryQuery } from '../queries.js'
import { isFinished, sizeOf, type WorkerRecord, type WorkerState } from '../record.js'
import { compile, placeholders, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { counts, history, queues, sizes } from './schema.js'

type CountRow = typeof counts.$inferSelect
type Minute = typeof history.$inferSelect

/** One transaction's additions to a job's figures. */
interface Pending {
  counts: Map<WorkerState, CountRow>
  minutes: Map<number, Minute>
  /** The job's rows in `counts`, once they have been read. */
  saved?: CountRow[]
}

/**
 * Keeps `counts` and `history`, with one write to each of their rows per transaction. A trigger for each
 * Worker would cost a sixth of a small job's time. Only deletions have one, so that those made by hand count.
 */
export class Counts {
  readonly #db: Db
  readonly #read: Statement<CountRow>
  readonly #readSize: Statement<typeof sizes.$inferSelect>
  readonly #readWaiting: Statement<typeof queues.$inferSelect>
  readonly #addCount: Statement<CountRow>
  readonly #addMinute: Statement<Minute>
  readonly #pending = new Map<string, Pending>()

  constructor(connection: Connection) {
    const { client, db } = connection
    const ofJob = eq(counts.name, sql.placeholder('name'))
    const addCount = db
      .insert(counts)
      .values(placeholders<CountRow>(Object.keys(getTableColumns(counts))))
      .onConflictDoUpdate({
        target: [counts.name, counts.state],
        set: { count: sql`count + excluded.count`, size: sql`size + excluded.size` },
      })
    const addMinute = db
      .insert(history)
      .values(placeholders<Minute>(Object.keys(getTableColumns(history))))
      .onConflictDoUpdate({
        target: [history.minute, history.name],
        set: {
          succeeded: sql`succeeded + excluded.succeeded`,
          failed: sql`failed + excluded.failed`,
          cancelled: sql`cancelled + excluded.cancelled`,
          totalTime: sql`total_time + excluded.total_time`,
          longestTime: sql`max(longest_time, excluded.longest_time)`,
        },
      })
    this.#db = db
    this.#read = compile(client, counts, db.select().from(counts).where(ofJob))
    this.#readSize = compile(
      client,
      sizes,
      db
        .select()
        .from(sizes)
        .where(eq(sizes.name, sql.placeholder('name'))),
    )
    const waiting = { waiting: queues.waiting }
    const ofQueue = eq(queues.name, sql.placeholder('name'))
    this.#readWaiting = compile(client, queues, db.select(waiting).from(queues).where(ofQueue), waiting)
    this.#addCount = compile(client, counts, addCount)
    this.#addMinute = compile(client, history, addMinute)
    connection.tx.around({ begin: () => this.#pending.clear(), end: () => this.save() })
  }

  isFull(name: string, storedSize = Infinity): boolean {
    return storedSize < Infinity && this.usage(name).storedSize >= storedSize
  }

  /** A Worker was made, or went from one state to another. */
  countChange(from: WorkerRecord | undefined, to: WorkerRecord): void {
    if (from) this.#count(from, -1)
    this.#count(to, 1)
    if (!isFinished(to)) return
    const { at, ...sums } = bucketOf(to)
    const { minutes } = this.#of(to.name)
    const minute = minutes.get(at)
    if (!minute) {
      minutes.set(at, { minute: at, name: to.name, ...sums })
      return
    }
    for (const sum of ['succeeded', 'failed', 'cancelled', 'totalTime'] as const) minute[sum] += sums[sum]
    minute.longestTime = Math.max(minute.longestTime, sums.longestTime)
  }

  /** `queued` still includes the Workers that are waiting. */
  usage(name: string): JobUsage {
    const pending = this.#of(name)
    pending.saved ??= this.#read.all({ name })
    const used = { queued: 0, stored: 0, storedSize: this.#readSize.get({ name })?.size ?? 0 }
    for (const { state, count, size } of [...pending.saved, ...pending.counts.values()]) {
      if (state === 'queued') used.queued += count
      used.stored += count
      used.storedSize += size
    }
    return used
  }

  waiting(name: string): number {
    return this.#readWaiting.get({ name })?.waiting ?? 0
  }

  all(): Count[] {
    const { name, state, count } = counts
    return this.#db
      .select({ name, state, count, waiting: queues.waiting })
      .from(counts)
      .leftJoin(queues, and(eq(queues.name, name), eq(state, 'queued')))
      .where(gt(count, 0))
      .all()
      .map(({ waiting, ...rest }) => (waiting ? { ...rest, waiting } : rest))
  }

  history({ since, step, name }: HistoryQuery): Bucket[] {
    const at = sql<number>`${history.minute} - ${history.minute} % ${step}`.as('at')
    return this.#db
      .select({
        at,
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
      .all()
  }

  forgetOldHistory(): void {
    this.#db
      .delete(history)
      .where(lt(history.minute, Date.now() - HISTORY_KEPT))
      .run()
  }

  forgetEmptyQueues(): void {
    const db = this.#db
    this.save()
    const inUse = and(eq(counts.state, 'queued'), gt(counts.count, 0))
    db.delete(queues)
      .where(notInArray(queues.name, db.select({ name: counts.name }).from(counts).where(inUse)))
      .run()
  }

  /** Comes before the commit, and before anything else in the transaction that reads or changes `counts`. */
  save(): void {
    for (const pending of this.#pending.values()) {
      for (const count of pending.counts.values()) this.#addCount.run(count)
      for (const minute of pending.minutes.values()) this.#addMinute.run(minute)
    }
    this.#pending.clear()
  }

  #count(record: WorkerRecord, change: 1 | -1): void {
    const { name, state } = record
    const pending = this.#of(name).counts
    const count = pending.get(state) ?? { name, state, count: 0, size: 0 }
    count.count += change
    count.size += change * sizeOf(record)
    pending.set(state, count)
  }

  #of(name: string): Pending {
    const pending = this.#pending.get(name) ?? { counts: new Map(), minutes: new Map() }
    this.#pending.set(name, pending)
    return pending
  }
}
