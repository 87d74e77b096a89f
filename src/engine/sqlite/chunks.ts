import { and, asc, eq, gt, inArray, isNull, lte, sql } from 'drizzle-orm'
import {
  type AppendOptions,
  CHUNK_SIZE,
  type Chunk,
  type LargeValueKind,
  RELEASE_GRACE,
  STAGED_KEPT,
} from '../chunks.js'
import type { WorkerRecord } from '../record.js'
import type { Connection } from './connection.js'
import type { Db } from './driver.js'
import { chunks, largeValues } from './schema.js'

const { placeholder } = sql

const JUST_RELEASED = 0

/** The `large_values` and `chunks` tables. Each write runs inside a transaction. */
export class Chunks {
  readonly #db: Db
  readonly #insertValue
  readonly #insertChunk
  readonly #grow
  readonly #following
  readonly #ownedBy
  readonly #firstDue

  constructor({ client, db }: Connection) {
    this.#db = db
    this.#insertValue = db
      .insert(largeValues)
      .values({
        id: placeholder('id'),
        worker: placeholder('worker'),
        name: placeholder('name'),
        kind: placeholder('kind'),
        size: 0,
      })
      .onConflictDoNothing()
      .prepare()
    this.#insertChunk = db
      .insert(chunks)
      .values({ value: placeholder('id'), end: placeholder('end'), data: placeholder('data') })
      .onConflictDoNothing()
      .prepare()
    this.#grow = db
      .update(largeValues)
      .set({ size: sql`size + ${placeholder('bytes')}` })
      .where(eq(largeValues.id, placeholder('id')))
      .prepare()
    // drizzle cannot stop a query half way, and would load every chunk that follows.
    this.#following = client.prepare<[string, number], { end: number; data: Buffer }>(
      'select "end", data from hono_worker_chunks where value = ? and "end" > ? order by "end"',
    )
    this.#ownedBy = client
      .prepare<[string], 1>('select 1 from hono_worker_large_values where worker = ?')
      .pluck()
    const now = placeholder('now')
    this.#firstDue = db
      .select({ id: largeValues.id, removeAt: largeValues.removeAt })
      .from(largeValues)
      .where(and(lte(largeValues.removeAt, now), lte(largeValues.readUntil, now)))
      .orderBy(asc(largeValues.removeAt))
      .prepare()
  }

  append({ id: worker, name }: WorkerRecord, chunk: Chunk, { kind, dropBefore }: AppendOptions): void {
    const { id } = chunk
    this.#insertValue.run({ id, worker, name, kind })
    this.#add(chunk)
    if (!dropBefore) return
    const dropped = this.#db
      .delete(chunks)
      .where(and(eq(chunks.value, id), lte(chunks.end, dropBefore)))
      .returning({ size: sql<number>`length(data)` })
      .all()
    this.#grow.run({ id, bytes: -dropped.reduce((sum, { size }) => sum + size, 0) })
  }

  stage(chunk: Chunk): void {
    this.#insertValue.run({ id: chunk.id, worker: null, name: '', kind: 'input' })
    this.#add(chunk)
    this.#removeUnownedAt(chunk.id, Date.now() + STAGED_KEPT)
  }

  unstage(id: string): void {
    this.#removeUnownedAt(id, Date.now())
  }

  /** Gives a staged value to a Worker. */
  adopt({ id: worker, name }: WorkerRecord, id: string, kind: LargeValueKind): void {
    this.#db
      .update(largeValues)
      .set({ worker, name, kind, removeAt: null })
      .where(eq(largeValues.id, id))
      .run()
  }

  keep(id: string): void {
    this.#db.update(largeValues).set({ kind: 'kept' }).where(eq(largeValues.id, id)).run()
  }

  release(id: string, kinds: LargeValueKind[]): void {
    if (!this.#ownedBy.get(id)) return
    const released = and(eq(largeValues.worker, id), inArray(largeValues.kind, kinds))
    this.#db.update(largeValues).set({ worker: null, removeAt: JUST_RELEASED }).where(released).run()
  }

  retain(id: string, duration: number): void {
    const readUntil = sql`max(read_until, ${Date.now() + duration})`
    this.#db.update(largeValues).set({ readUntil }).where(eq(largeValues.id, id)).run()
  }

  read(id: string, offset: number): Uint8Array | undefined {
    const parts: Buffer[] = []
    let reached = offset
    for (const { end, data } of this.#following.iterate(id, offset)) {
      const start = end - data.length
      if (start > reached) break
      parts.push(data.subarray(reached - start))
      reached = end
      if (reached - offset >= CHUNK_SIZE / 2) break
    }
    return parts.length > 1 ? Buffer.concat(parts) : parts[0]
  }

  anyToRemove(): boolean {
    return this.#firstDue.get({ now: Date.now() }) !== undefined
  }

  removeReleased(limit: number): void {
    const db = this.#db
    const now = Date.now()
    db.update(largeValues)
      .set({ removeAt: now + RELEASE_GRACE })
      .where(eq(largeValues.removeAt, JUST_RELEASED))
      .run()
    for (let left = limit; left > 0; left--) {
      const due = this.#firstDue.get({ now })
      if (!due) return
      const some = db.select({ rowid: sql`rowid` }).from(chunks).where(eq(chunks.value, due.id)).limit(left)
      left -= db.delete(chunks).where(inArray(sql`rowid`, some)).run().changes
      if (left > 0) db.delete(largeValues).where(eq(largeValues.id, due.id)).run()
    }
  }

  /** After the clock is set back. No deadline here is rightly further off than `STAGED_KEPT`. */
  limitDeadlines(): void {
    const latest = Date.now() + STAGED_KEPT
    this.#db.update(largeValues).set({ removeAt: latest }).where(gt(largeValues.removeAt, latest)).run()
    this.#db.update(largeValues).set({ readUntil: latest }).where(gt(largeValues.readUntil, latest)).run()
  }

  #add({ id, offset, data }: Chunk): void {
    const bytes = data.byteLength
    if (this.#insertChunk.run({ id, end: offset + bytes, data }).changes > 0) this.#grow.run({ id, bytes })
  }

  #removeUnownedAt(id: string, removeAt: number): void {
    const unowned = and(eq(largeValues.id, id), isNull(largeValues.worker))
    this.#db.update(largeValues).set({ removeAt }).where(unowned).run()
  }
}
