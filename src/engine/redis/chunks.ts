// Large values. `remove.ts` deletes those that have been released.
import { bytesOf } from '../../support/bytes.js'
import { CHUNK_SIZE, STAGED_KEPT } from '../chunks.js'
import type { Store } from '../store.js'
import { type Database, NEARLY_FULL, READING, script, WRITING } from './commands.js'

/** ARGV: value, the chunk's end, its bytes. `add` gives by how much the value has grown. */
const ADDING = `${WRITING}
local value, last, data = ARGV[1], ARGV[2], ARGV[3]
local about, chunks, ends = base .. 'large:' .. value, base .. 'chunks:' .. value, base .. 'ends:' .. value

local function add()
  if call('HSETNX', chunks, last, data) == 0 then return 0 end
  call('ZADD', ends, last, last)
  return #data
end
`

/** Further ARGV: id, token, kind, the storedSize limit or '', dropBefore. */
const append = script(`${ADDING}
local w = load(ARGV[4])
if not w or ARGV[5] == '' or w[TOKEN] ~= ARGV[5] then return 0 end
if isFull(w[NAME], tonumber(ARGV[7])) then return 'full' end
local growth = add()
for _, old in ipairs(call('ZRANGEBYSCORE', ends, '-inf', ARGV[8])) do
  growth = growth - call('HSTRLEN', chunks, old)
  call('HDEL', chunks, old)
  call('ZREM', ends, old)
end
call('HSET', about, 'worker', w[ID], 'kind', ARGV[6])
call('HINCRBY', about, 'size', whole(growth))
call('SADD', base .. 'owned:' .. w[ID], value)
grow(w[NAME], growth)
flush()
return 1
`)

const stage = script(`${ADDING}
if isNearlyFull() then return redis.error_reply('${NEARLY_FULL}') end
call('HINCRBY', about, 'size', whole(add()))
call('HSET', about, 'kind', 'input')
call('ZADD', base .. 'released', whole(clock() + ${STAGED_KEPT}), value)
`)

/** ARGV: value. */
const unstage = script(`${READING}
writeEvenIfFull()
call('ZADD', base .. 'released', 'XX', 0, ARGV[1])
`)

/** ARGV: value, offset. */
const readChunks = script(`${READING}
local offset, parts = tonumber(ARGV[2]), {}
local reached = offset
for _, last in ipairs(call('ZRANGEBYSCORE', base .. 'ends:' .. ARGV[1], '(' .. ARGV[2], '+inf', 'LIMIT', 0, 1000)) do
  local data = call('HGET', base .. 'chunks:' .. ARGV[1], last)
  if not data or last - #data > reached then break end
  parts[#parts + 1] = string.sub(data, reached - (last - #data) + 1)
  reached = tonumber(last)
  if reached - offset >= ${CHUNK_SIZE / 2} then break end
end
return #parts > 0 and table.concat(parts)
`)

/** ARGV: value, duration. */
const retainChunks = script(`${READING}
local about, time = base .. 'large:' .. ARGV[1], clock() + ARGV[2]
if call('EXISTS', about) == 0 or tonumber(call('HGET', about, 'readUntil') or 0) >= time then return end
writeEvenIfFull()
call('HSET', about, 'readUntil', whole(time))
if tonumber(call('ZSCORE', base .. 'released', ARGV[1]) or time) < time then
  call('ZADD', base .. 'released', whole(time), ARGV[1])
end
`)

export const chunksIn = (
  database: Database,
): Pick<Store, 'putChunk' | 'readChunk' | 'retainChunks' | 'unstageChunks'> => ({
  async putChunk({ id, offset, data }, owner) {
    const chunk = [id, offset + data.byteLength, bytesOf(data)]
    if (!owner) return stage(database, chunk).then(() => true)
    const { attempt, kind, storedSize, dropBefore = 0 } = owner
    const terms = [attempt.id, attempt.token ?? '', kind, storedSize < Infinity ? storedSize : '', dropBefore]
    const reply = await append(database, [...chunk, ...terms])
    return reply === 'full' ? reply : reply === 1
  },
  readChunk: async (id, offset) =>
    (await readChunks<Buffer | null>(database, [id, offset], 'bytes')) ?? undefined,
  retainChunks: (id, duration) => retainChunks(database, [id, duration]),
  unstageChunks: (id) => unstage(database, [id]),
})
