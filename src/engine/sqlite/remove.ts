// Deletes Workers, and gives their space back to the system. SQLite alone would only reuse it.
import { statSync } from 'node:fs'
import { and, eq, inArray, lte, or, type SQL } from 'drizzle-orm'
import type { Runs, Store } from '../store.js'
import { given, matching } from './commands.js'
import type { Connection } from './connection.js'
import { HAS_EXPIRY, workers } from './schema.js'
import type { Tables } from './update.js'

/** Each batch is a transaction of its own, so that other work gets its turn in between. */
const WORKERS_AT_ONCE = 200
const CHUNKS_AT_ONCE = 32

const INCREMENTAL = 2

/** Pages for each transaction, which is 4 MiB. Fewer than this are left for new Workers to use. */
const PAGES_AT_ONCE = 1024

/** SQLite starts its log over at 4 MiB, unless a large transaction or a reader keeps it from that. */
const LARGEST_IDLE_LOG = 8 * 1024 * 1024

export function removals(
  connection: Connection,
  { counts, chunks, places }: Tables,
): Pick<Store, 'remove' | 'sweep'> {
  const { db, tx, cache } = connection
  const { seq, id, key, name, keepUntil } = workers
  const deletion = (where?: SQL) => db.delete(workers).where(where).returning({ id, key, name }).prepare()
  // SQLite ends its search of the index at the first of two bounds, so the other order would read all of it.
  const isExpired = and(lte(keepUntil, given('now')), HAS_EXPIRY)
  const expired = db.select({ seq }).from(workers).where(isExpired).limit(WORKERS_AT_ONCE)
  const oneRun = deletion(matching(workers, 'key', 'id'))
  const allRuns = deletion(
    or(matching(workers, 'key'), eq(key, given('family')), matching(workers, 'family')),
  )
  const firstExpired = expired.prepare()
  const allExpired = deletion(inArray(seq, expired))
  const shrink = shrinker(connection)

  const remove = (statement: typeof oneRun, values: Record<string, unknown>): Promise<string[]> =>
    tx.write(() => {
      counts.save()
      const gone = statement.all(values)
      for (const row of gone) {
        cache.drop(row)
        places.freed(row.name)
      }
      return gone.map(({ id }) => id)
    })

  return {
    remove: ({ key, family, id }: Runs) =>
      remove(id === undefined ? allRuns : oneRun, { key, id, family: family ?? key }),

    async sweep(now) {
      if (await tx.read(() => firstExpired.get({ now })))
        return { ids: await remove(allExpired, { now }), more: true }
      if (!(await tx.read(() => chunks.anyToRemove()))) return { ids: [], more: await shrink() }
      await tx.write(() => chunks.removeReleased(CHUNKS_AT_ONCE))
      return { ids: [], more: true }
    },
  }
}

/** Gives a function that does one bounded piece of the work, and says whether there is more. */
function shrinker({ client, tx, path }: Connection): () => Promise<boolean> {
  const canShrink = client.pragma('auto_vacuum', { simple: true }) === INCREMENTAL
  const freePages = client.prepare<[], number>('pragma freelist_count').pluck()
  let needsCheckpoint = false

  return async () => {
    if (canShrink && Number(await tx.read(() => freePages.get())) >= PAGES_AT_ONCE) {
      await tx.write(() => client.exec(`pragma incremental_vacuum(${PAGES_AT_ONCE})`))
      needsCheckpoint = true
      return true
    }
    const logSize = statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0
    if (needsCheckpoint || logSize > LARGEST_IDLE_LOG) {
      // The file is cut only at a checkpoint. If another connection is in the way, the next sweep tries again.
      const busy = await tx.betweenWrites(() => client.pragma('wal_checkpoint(TRUNCATE)', { simple: true }))
      needsCheckpoint = busy !== 0
    }
    return false
  }
}
