import { randomBytes } from 'node:crypto'
import { batchedRead } from '../batching.js'
import { type LatestRuns, runsOf, type WorkerRecord } from '../record.js'
import { RecordCache } from '../record-cache.js'
import type { Store } from '../store.js'
import { BATCH, type Database, READING, script } from './commands.js'
import type { Reads } from './reads.js'
import type { RawRecord } from './schema.js'

/**
 * ARGV: a new stamp, then keys. Answers, for each, its latest run, an earlier one that succeeded, and
 * its stamp. Only a key with no unfinished run has one, and a full Redis gives none.
 */
const find = script(`${READING}
local found = {}
for i = 2, #ARGV do
  local key, id, good = base .. 'stamp:' .. ARGV[i], newest({ ARGV[i] })
  local latest = id and record(id) or false
  local stamp = false
  if type(latest) == 'table' and split(latest[1])[FINISHEDAT] ~= '' then
    stamp = call('GET', key) or redis.pcall('SET', key, ARGV[1]).ok and ARGV[1] or false
  end
  found[i - 1] = { latest, good and good ~= id and record(good) or false, stamp }
end
return found
`)

/** ARGV: a key and its family. Answers as `find` does, for the runs of every version, with no stamp. */
const findAnyVersion = script(`${READING}
local id, good = newest(keysOf(ARGV[1], ARGV[2]))
return { id and record(id) or false, good and good ~= id and record(good) or false }
`)

type RawFound = [latest: RawRecord | null, lastSuccess: RawRecord | null, stamp: Buffer | null]

/**
 * Gives `Store.find`. It remembers finished runs, and is never stale: each call asks Redis for the
 * key's stamp, which every write to the key deletes. So a hit is one round trip, with no page in it.
 */
export function cachedFind(database: Database, reads: Reads): Store['find'] {
  const { connection, base } = database
  const entries = new RecordCache<string>()

  /** A result as it is read looks into a whole chunk from the socket, which it would keep alive. */
  async function detached(raw: RawRecord | null): Promise<WorkerRecord | undefined> {
    const record = await reads.read(raw)
    if (record?.result) record.result = Buffer.from(new Uint8Array(record.result).buffer)
    return record
  }

  const complete = async ([latest, earlier]: RawFound): Promise<LatestRuns> =>
    runsOf(...(await Promise.all([detached(latest), detached(earlier)])))

  async function remember(key: string, reply: RawFound): Promise<LatestRuns> {
    const found = await complete(reply)
    const [, , stamp] = reply
    if (stamp) entries.set(key, found, stamp.toString())
    else entries.delete(key)
    return found
  }

  const load = batchedRead(BATCH, async (keys) => {
    const replies = await find<RawFound[]>(database, [randomBytes(9).toString('base64'), ...keys], 'bytes')
    return replies.map((reply, index) => remember(keys[index] as string, reply))
  })
  const stampOf = batchedRead(BATCH, (keys) =>
    connection.call(() => connection.client.mget(keys.map((key) => `${base}stamp:${key}`))),
  )

  return async (key, family) => {
    if (family) return complete(await findAnyVersion<RawFound>(database, [key, family], 'bytes'))
    const entry = entries.get(key)
    return entry && (await stampOf(key)) === entry.tag ? entry.found : await load(key)
  }
}
