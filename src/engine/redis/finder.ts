import { randomBytes } from 'node:crypto'
import type { Found } from '../engine.js'
import { sizeOf, type WorkerRecord } from '../record.js'
import { batchedRead } from './batch.js'
import { type RawRecord, readRecord } from './codec.js'
import type { Store } from './store.js'

const CAPACITY = 32 * 1024 * 1024

/** What a record weighs in memory beside its input and result. */
const OVERHEAD = 2048

type RawFound = [latest: RawRecord | null, good: RawRecord | null, stamp: Buffer | null]

interface Entry {
  found: Found
  stamp: string
  weight: number
}

const weigh = (record: WorkerRecord | undefined): number => (record ? sizeOf(record) + OVERHEAD : 0)

/** A result as it is read looks into a whole chunk from the socket, which it would keep alive. */
const detached = (raw: RawRecord | null): WorkerRecord | undefined =>
  raw ? readRecord([raw[0], raw[1], raw[2] && Buffer.from(new Uint8Array(raw[2]).buffer)]) : undefined

/**
 * Gives `Engine.find`. It remembers finished runs, and is never stale: each call asks Redis for the
 * key's stamp, which every write to the key deletes. So a hit is one round trip, with no page in it.
 */
export function finder(store: Store): (key: string) => Promise<Found> {
  const { link, base } = store
  const entries = new Map<string, Entry>()
  let weight = 0

  function remember(key: string, entry: Entry | undefined): void {
    weight -= entries.get(key)?.weight ?? 0
    entries.delete(key)
    if (!entry || entry.weight > CAPACITY / 4) return
    // Starting over is cheaper than keeping an order, and a hot entry is back after one read.
    if (weight + entry.weight > CAPACITY) {
      entries.clear()
      weight = 0
    }
    entries.set(key, entry)
    weight += entry.weight
  }

  const load = batchedRead(async (keys) => {
    const replies = await store.runForBytes<RawFound[]>('find', [randomBytes(9).toString('base64'), ...keys])
    return replies.map(([rawLatest, rawGood, stamp], index): Found => {
      const [latest, earlier] = [detached(rawLatest), detached(rawGood)]
      const found = { latest, good: latest?.state === 'succeeded' ? latest : earlier }
      const entry = stamp && { found, stamp: stamp.toString(), weight: weigh(latest) + weigh(earlier) }
      remember(keys[index] as string, entry ?? undefined)
      return found
    })
  })
  const stampOf = batchedRead((keys) =>
    link.call(() => link.client.mget(keys.map((key) => `${base}stamp:${key}`))),
  )

  return async (key) => {
    const entry = entries.get(key)
    return entry && (await stampOf(key)) === entry.stamp ? entry.found : load(key)
  }
}
