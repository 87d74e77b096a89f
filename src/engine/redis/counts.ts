// Counts, and the history that outlives the Workers.
import { type Bucket, type Count, HISTORY_KEPT, type HistoryQuery } from '../queries.js'
import type { WorkerState } from '../record.js'
import { type Database, READING, script } from './commands.js'
import { escapeName, unescapeName } from './schema.js'

const DAY = 24 * 60 * 60_000

const countStates = script(`${READING}
local counts = {}
for _, job in ipairs(call('HKEYS', base .. 'jobs')) do
  for _, state in ipairs(STATES) do
    local count = call('ZCARD', stateKey(job, state))
    local waiting = state == 'queued' and call('ZCARD', waitingKey(job, state)) or 0
    if count > 0 then counts[#counts + 1] = { job, state, count, math.min(waiting, count) } end
  end
end
return counts
`)

/** For the script that finishes Workers. It calls `saveHistory()` last. */
export const HISTORY = `
local stats = {}

local function add(sums, more)
  for i = 1, 4 do sums[i] = sums[i] + more[i] end
  sums[5] = math.max(sums[5], more[5])
end

local function addToHistory(job, minute, sums)
  for _, name in ipairs({ job, '' }) do
    local slot = minute .. ' ' .. name
    stats[slot] = stats[slot] or { 0, 0, 0, 0, 0, name = name, minute = minute }
    add(stats[slot], sums)
  end
end

local function saveHistory()
  for _, sums in pairs(stats) do
    local key = base .. 'history:' .. math.floor(sums.minute / ${DAY}) .. ':' .. sums.name
    add(sums, cjson.decode(call('HGET', key, sums.minute) or '[0,0,0,0,0]'))
    call('HSET', key, sums.minute, '[' .. table.concat(sums, ',') .. ']')
    call('PEXPIRE', key, ${HISTORY_KEPT})
  end
end
`

type Sums = [succeeded: number, failed: number, cancelled: number, totalTime: number, longestTime: number]

export async function counts(database: Database): Promise<Count[]> {
  const rows = await countStates<[string, WorkerState, number, number][]>(database)
  return rows.map(([job, state, count, waiting]) => ({
    name: unescapeName(job),
    state,
    count,
    ...(waiting > 0 && { waiting }),
  }))
}

export async function history(
  { connection, base }: Database,
  { since, step, name }: HistoryQuery,
): Promise<Bucket[]> {
  const now = Date.now()
  const from = Math.max(since, now - HISTORY_KEPT)
  const keys: string[] = []
  for (let day = Math.floor(from / DAY); day <= now / DAY; day++) {
    keys.push(`${base}history:${day}:${escapeName(name ?? '')}`)
  }
  const days = await connection.call(() => Promise.all(keys.map((key) => connection.client.hgetall(key))))

  const buckets = new Map<number, Bucket>()
  for (const [field, sums] of days.flatMap((day) => Object.entries(day))) {
    const minute = Number(field)
    if (minute < from) continue
    const at = minute - (minute % step)
    const sum = buckets.get(at) ?? { at, succeeded: 0, failed: 0, cancelled: 0, totalTime: 0, longestTime: 0 }
    const [succeeded, failed, cancelled, totalTime, longestTime]: Sums = JSON.parse(sums)
    sum.succeeded += succeeded
    sum.failed += failed
    sum.cancelled += cancelled
    sum.totalTime += totalTime
    sum.longestTime = Math.max(sum.longestTime, longestTime)
    buckets.set(at, sum)
  }
  return [...buckets.values()].sort((a, b) => a.at - b.at)
}
