// The `large_values` and `chunks` tables. Each write runs inside a transaction.
import { and, asc, eq, gt, inArray, isNull, lte, type SQL, sql } from 'drizzle-orm'
import type { SQLiteUpdateSetSource } from 'drizzle-orm/sqlite-core'
import {
  type AppendOptions,
  CHUNK_SIZE,
  type Chunk,
  type LargeValueKind,
  RELEASE_GRACE,
  STAGED_KEPT,
} from '../chunks.js'
import type { WorkerRecord } from '../record.js'
import { given, matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import { chunks, largeValues } from './schema.js'

const JUST_RELEASED = 0

export type Chunks = ReturnType<typeof chunksOn>

export function chunksOn({ client, db, prepare }: Connection) {
  const { id, worker, kind, removeAt, readUntil } = largeValues
  const newValue = placeholders('id', 'worker', 'name', 'kind', 'size')
  const insertValue = prepare(db.insert(largeValues).values(newValue).onConflictDoNothing())
  const newChunk = placeholders('value', 'end', 'data')
  const insertChunk = prepare(db.insert(chunks).values(newChunk).onConflictDoNothing())
  const grown = { size: sql`size + ${given('bytes')}` }
  const grow = prepare(db.update(largeValues).set(grown).where(matching(largeValues, 'id')))
  const values = () => db.select({ id }).from(largeValues)
  const firstOwned = prepare(values().where(matching(largeValues, 'worker')))
  const isDue = and(lte(removeAt, given('now')), lte(readUntil, given('now')))
  const firstDue = prepare(values().where(isDue).orderBy(asc(removeAt)))
  // drizzle cannot stop a query half way, and would load every chunk that follows.
  const following = client.prepare<[string, number], { end: number; data: Buffer }>(
    'select "end", data from hono_worker_chunks where value = ? and "end" > ? order by "end"',
  )

  function change(where: SQL | undefined, fields: SQLiteUpdateSetSource<typeof largeValues>): void {
    db.update(largeValues).set(fields).where(where).run()
  }

  const removeUnownedAt = (value: string, time: number): void =>
    change(and(eq(id, value), isNull(worker)), { removeAt: time })

  function add({ id, offset, data }: Chunk, worker: string | null, name: string, kind: LargeValueKind): void {
    const bytes = data.byteLength
    insertValue.run({ id, worker, name, kind, size: 0 })
    if (insertChunk.run({ value: id, end: offset + bytes, data }).changes > 0) grow.run({ id, bytes })
  }

  return {
    append(record: WorkerRecord, chunk: Chunk, { kind, dropBefore }: AppendOptions): void {
      add(chunk, record.id, record.name, kind)
      if (!dropBefore) return
      const dropped = db
        .delete(chunks)
        .where(and(eq(chunks.value, chunk.id), lte(chunks.end, dropBefore)))
        .returning({ size: sql<number>`length(data)` })
        .all()
      grow.run({ id: chunk.id, bytes: -dropped.reduce((sum, { size }) => sum + size, 0) })
    },

    stage(chunk: Chunk): void {
      add(chunk, null, '', 'input')
      removeUnownedAt(chunk.id, Date.now() + STAGED_KEPT)
    },

    unstage: (value: string): void => removeUnownedAt(value, Date.now()),

    /** Gives a staged value to a Worker. */
    adopt: (record: WorkerRecord, value: string, kind: LargeValueKind): void =>
      change(eq(id, value), { worker: record.id, name: record.name, kind, removeAt: null }),

    keep: (value: string): void => change(eq(id, value), { kind: 'kept' }),

    retain: (value: string, duration: number): void =>
      change(eq(id, value), { readUntil: sql`max(read_until, ${Date.now() + duration})` }),

    release(owner: string, kinds: LargeValueKind[]): void {
      if (firstOwned.get({ worker: owner }))
        change(and(eq(worker, owner), inArray(kind, kinds)), { worker: null, removeAt: JUST_RELEASED })
    },

    read(value: string, offset: number): Uint8Array | undefined {
      const parts: Buffer[] = []
      let reached = offset
      for (const { end, data } of following.iterate(value, offset)) {
        const start = end - data.length
        if (start > reached) break
        parts.push(data.subarray(reached - start))
        reached = end
        if (reached - offset >= CHUNK_SIZE / 2) break
      }
      return parts.length > 1 ? Buffer.concat(parts) : parts[0]
    },

    anyToRemove: (): boolean => !!firstDue.get({ now: Date.now() }),

    removeReleased(limit: number): void {
      const now = Date.now()
      change(eq(removeAt, JUST_RELEASED), { removeAt: now + RELEASE_GRACE })
      for (let left = limit; left > 0; left--) {
        const due = firstDue.get({ now })
        if (!due) return
        const some = db.select({ rowid: sql`rowid` }).from(chunks).where(eq(chunks.value, due.id)).limit(left)
        left -= db.delete(chunks).where(inArray(sql`rowid`, some)).run().changes
        if (left > 0) db.delete(largeValues).where(eq(id, due.id)).run()
      }
    },

    /** After the clock is set back. No deadline here is rightly further off than `STAGED_KEPT`. */
    limitDeadlines(): void {
      const latest = Date.now() + STAGED_KEPT
      change(gt(removeAt, latest), { removeAt: latest })
      change(gt(readUntil, latest), { readUntil: latest })
    },
  }
}
