import { randomBytes } from 'node:crypto'
import type { Found } from '../engine.js'
import { FoundCache } from '../found-cache.js'
import type { WorkerRecord } from '../record.js'
import { batchedRead } from './batch.js'
import { type RawRecord, readRecord } from './codec.js'
import type { Store } from './store.js'

type RawFound = [latest: RawRecord | null, good: RawRecord | null, stamp: Buffer | null]

/** A result as it is read looks into a whole chunk from the socket, which it would keep alive. */
const detached = (raw: RawRecord | null): WorkerRecord | undefined =>
  raw ? readRecord([raw[0], raw[1], raw[2] && Buffer.from(new Uint8Array(raw[2]).buffer)]) : undefined

/**
 * Gives `Engine.find`. It remembers finished runs, and is never stale: each call asks Redis for the
 * key's stamp, which every write to the key deletes. So a hit is one round trip, with no page in it.
 */
export function finder(store: Store): (key: string) => Promise<Found> {
  const { link, base } = store
  const entries = new FoundCache<string>()

  const load = batchedRead(async (keys) => {
    const replies = await store.runForBytes<RawFound[]>('find', [randomBytes(9).toString('base64'), ...keys])
    return replies.map(([rawLatest, rawGood, stamp], index): Found => {
      const [latest, earlier] = [detached(rawLatest), detached(rawGood)]
      const found = { latest, good: latest?.state === 'succeeded' ? latest : earlier }
      const key = keys[index] as string
      if (stamp) entries.set(key, found, stamp.toString())
      else entries.delete(key)
      return found
    })
  })
  const stampOf = batchedRead((keys) =>
    link.call(() => link.client.mget(keys.map((key) => `${base}stamp:${key}`))),
  )

  return async (key) => {
    const entry = entries.get(key)
    return entry && (await stampOf(key)) === entry.tag ? entry.found : load(key)
  }
}
