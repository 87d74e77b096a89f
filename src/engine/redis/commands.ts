// The Lua that the scripts share, and the way to run one. Each script stands beside the code that calls it.
import { hash } from 'node:crypto'
import type { BatchLimits } from '../batching.js'
import { CHUNK_SIZE, RELEASE_GRACE } from '../chunks.js'
import { NEVER, STATES } from '../record.js'
import type { StoreHost } from '../store.js'
import type { Connection } from './connection.js'
import type { Peers } from './driver.js'
import { FIELDS, FLAGS } from './schema.js'

/** What the parts of the store share. */
export interface Database {
  peers: Peers
  connection: Connection
  host: StoreHost
  /** The start of every key. It is a hash tag, as scripts touch keys that they work out themselves. */
  base: string
}

export const BATCH: BatchLimits = { items: 100, bytes: CHUNK_SIZE, atOnce: Infinity }

export type Argument = string | number | Buffer

export const byteLength = (args: Argument[]): number =>
  args.reduce<number>((sum, one) => sum + (typeof one === 'number' ? 8 : Buffer.byteLength(one)), 0)

/** Gives the function that runs a script. With `'bytes'`, the strings in the reply are left as bytes. */
export function script(
  lua: string,
): <Reply>(database: Database, args?: Argument[], reply?: 'bytes') => Promise<Reply> {
  const name = `worker:${hash('sha1', lua)}`
  return ({ connection, base }, args = [], reply) => {
    const { client } = connection
    if (!(name in client)) client.defineCommand(name, { numberOfKeys: 1, lua })
    const command = Reflect.get(client, reply === 'bytes' ? `${name}Buffer` : name)
    return connection.call(() => command.call(client, base, args), byteLength(args))
  }
}

const REQUIRED = [...FIELDS, 'seq', 'size']
const LINES = [...REQUIRED, ...FLAGS]
const PATTERN = `^${REQUIRED.map(() => '([^\\n]*)').join('\\n')}${'\\n?([^\\n]*)'.repeat(FLAGS.length)}`

/** A reply takes no more records, steps or values once it has this many bytes. */
export const REPLY_SIZE = CHUNK_SIZE * 1.5

/** A tenth of `maxmemory` is kept from new Workers, and no less than this. */
const LEAST_RESERVE = 4 * 1024 ** 2

export const NEARLY_FULL = 'OOM Redis is nearly full, and keeps the rest of its memory for unfinished Workers'

export const luaList = (words: readonly string[]): string => words.map((word) => `'${word}'`).join(', ')

/** What every script begins with. KEYS[1] is the app's hash tag. */
export const READING = `
local base, call = KEYS[1], redis.call
local STATES = { ${luaList(STATES)} }
local LANES = { 'defined', 'defined-background', 'wrapped', 'wrapped-background' }

local function whole(number) return string.format('%d', number) end

local function exact(time) return string.format('%.3f', time) end

local function exactClock()
  local time = call('TIME')
  return time[1] * 1000 + time[2] / 1000
end
local function clock() return math.floor(exactClock()) end

local function stateKey(job, state) return base .. 'state:' .. job .. ':' .. state end
local function waitingKey(job, state) return base .. 'waiting:' .. job .. ':' .. state end
local function lineKey(job, lane, scope) return base .. 'line:' .. job .. ':' .. lane .. ':' .. scope end
local function turnsKey(job, lane) return base .. 'turns:' .. job .. ':' .. lane end
local function askersKey(job) return base .. 'askers:' .. job end
local function refusedKey(job) return base .. 'refused:' .. job end
local function placeKey(job) return base .. 'place:' .. job end
local function placeOf(seq) return string.rep('0', 15 - #seq) .. seq end

local function stored(job)
  local count = 0
  for _, state in ipairs(STATES) do count = count + call('ZCARD', stateKey(job, state)) end
  return count
end

-- A full Redis refuses a script only at its first write, and never a deletion. This deletes a key that never exists.
local function writeEvenIfFull() call('DEL', base) end

-- A record as a list of lines, which these constants index.
local ${LINES.map((name) => name.toUpperCase())} = ${LINES.map((_, line) => line + 1)}
local function split(head) return { string.match(head, '${PATTERN}') } end
local function load(id)
  local head = call('GET', base .. 'worker:' .. id)
  return head and split(head)
end

local room = ${REPLY_SIZE}

-- A field of a hash, or only its length if the reply has no room for it and it is not 'small'.
local function field(key, name, small)
  local length = call('HSTRLEN', key, name)
  if length > 0 and length > room and not small then return length end
  room = room - length
  return call('HGET', key, name)
end

-- A record as schema.ts reads it, or only its id if the reply is full. 'result' or 'none' leave out data.
local function record(id, data, head)
  if room <= 0 then return id end
  head = head or call('GET', base .. 'worker:' .. id)
  if not head then return false end
  room = room - #head
  local key = base .. 'data:' .. id
  if data then return { head, '', data == 'result' and field(key, 'result'), field(key, 'extras', true) } end
  local size, raw = tonumber(string.match(head, '%d+$', -12))
  if size <= room then
    raw = call('HMGET', key, 'input', 'result', 'extras')
    room = room - size - #(raw[3] or '')
  else
    raw = { field(key, 'input'), field(key, 'result'), field(key, 'extras', true) }
  end
  -- Half a record, as eviction leaves it, counts as none.
  return raw[1] and { head, raw[1], raw[2], raw[3] }
end

-- The ids of the latest run of these keys, and of their latest that succeeded.
local function newest(keys)
  local latest, good, latestSeq, goodSeq = nil, nil, 0, 0
  for _, key in ipairs(keys) do
    local high = call('ZRANGE', base .. 'runs:' .. key, -1, -1, 'WITHSCORES')
    if high[1] then
      local low = call('ZRANGE', base .. 'runs:' .. key, 0, 0, 'WITHSCORES')
      if tonumber(high[2]) > goodSeq then good, goodSeq = high[1], tonumber(high[2]) end
      if -low[2] > latestSeq then latest, latestSeq = low[1], -low[2] end
    end
  end
  return goodSeq > latestSeq and good or latest, good
end

-- The keys of every version. The runs that have no version have the family as their key.
local function keysOf(key, family)
  local keys = call('SMEMBERS', base .. 'versions:' .. family)
  keys[#keys + 1] = key
  if family ~= key then keys[#keys + 1] = family end
  return keys
end
`

/** A script that uses these ends with `flush()`. */
export const WRITING = `${READING}
local LINE = { ${LINES.map((name, line) => `${name} = ${line + 1}`)} }

-- A call costs more than its work, so those on an index that a whole batch shares are joined into one.
local joined, grown = {}, {}
local function send(key)
  if joined[key] then call(unpack(joined[key])) end
  joined[key] = nil
end
local function index(command, key, first, second)
  local args = joined[key]
  if not args or args[1] ~= command or #args > 1000 then
    send(key)
    args = { command, key }
    joined[key] = args
  end
  args[#args + 1] = first
  args[#args + 1] = second
end
local function grow(job, bytes) grown[job] = (grown[job] or 0) + bytes end
local function flush()
  for _, args in pairs(joined) do call(unpack(args)) end
  for job, bytes in pairs(grown) do call('HINCRBY', base .. 'jobs', job, whole(bytes)) end
  joined, grown = {}, {}
end

local function save(w)
  local isPlain = w[BACKGROUND] == '' and w[WAITING] == ''
  local head = isPlain and table.concat(w, '\\n', 1, SIZE) or table.concat(w, '\\n') .. '\\n' .. w[SIZE]
  call('SET', base .. 'worker:' .. w[ID], head)
  return head
end

local function isActive(state) return state == 'queued' or state == 'running' end
local function activeKey(w) return base .. 'active:' .. w[NAME] .. ':' .. w[SCOPE] end
local function fullKey(w) return base .. 'full:' .. w[NAME] .. ':' .. w[SCOPE] end

local function runningIn(job, scope)
  local scratch = base .. 'scratch'
  local count = call('ZINTERSTORE', scratch, 2, base .. 'active:' .. job .. ':' .. scope, stateKey(job, 'running'))
  if count > 0 then call('DEL', scratch) end
  return count
end

local function waitingIn(job, state, scope)
  return call('ZLEXCOUNT', waitingKey(job, state), '[' .. scope .. ' ', '(' .. scope .. '!')
end

-- Gives a staged large value to a Worker.
local function adopt(w, value, kind)
  call('HSET', base .. 'large:' .. value.id, 'worker', w[ID], 'kind', kind)
  if call('SADD', base .. 'owned:' .. w[ID], value.id) == 1 then grow(w[NAME], value.size) end
  call('ZREM', base .. 'released', value.id)
end

local function decodeExtras(text) return text and text ~= '' and cjson.decode(text) or {} end

-- Adds a Worker to the indexes of its scope and tags, or takes it out of them.
local function indexForFilters(w, extras, command)
  local keys = w[SCOPE] ~= '' and { base .. 'scope:' .. w[NAME] .. ':' .. w[SCOPE] } or {}
  for _, tag in ipairs(extras.tags or {}) do keys[#keys + 1] = base .. 'tag:' .. w[NAME] .. ':' .. tag end
  for _, key in ipairs(keys) do
    if command == 'ZADD' then index(command, key, w[SEQ], w[ID]) else index(command, key, w[ID]) end
  end
end

local function addRun(w, family)
  call('ZADD', base .. 'runs:' .. w[KEY], '-' .. w[SEQ], w[ID])
  if family then call('SADD', base .. 'versions:' .. family, w[KEY]) end
end

local function removeRun(key, id, family)
  call('ZREM', base .. 'runs:' .. key, id)
  if family and call('EXISTS', base .. 'runs:' .. key) == 0 then call('SREM', base .. 'versions:' .. family, key) end
end

local function unstamp(w) call('DEL', base .. 'stamp:' .. w[KEY]) end

local function expire(w, before)
  local time = w[KEEPUNTIL]
  if time ~= '${NEVER}' then index('ZADD', base .. 'expiry', time, w[ID])
  elseif time ~= before then index('ZREM', base .. 'expiry', w[ID]) end
  if w[STATE] == 'succeeded' then call('ZADD', base .. 'good:' .. w[KEY], time, w[ID]) end
end

-- Whether so little memory is left that it must be kept for the Workers that are there. Without INFO, or where
-- Redis may evict any key, the answer is no. Where it evicts only keys that expire, their share counts as free.
local function isNearlyFull()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' or string.find(info, 'maxmemory_policy:allkeys', 1, true) then return false end
  local function figure(name)
    local _, last = string.find(info, '\\n' .. name .. ':', 1, true)
    return last and tonumber(string.match(info, '^%d+', last + 1)) or 0
  end
  local most, used = figure('maxmemory'), figure('used_memory') - figure('mem_not_counted_for_evict')
  local allowed = most - math.min(math.max(most / 10, ${LEAST_RESERVE}), most / 2)
  if most == 0 or used <= allowed then return false end
  if not string.find(info, 'maxmemory_policy:volatile', 1, true) then return true end
  local keys, expiring = 1, 0
  for all, some in string.gmatch(call('INFO', 'keyspace'), 'keys=(%d+),expires=(%d+)') do
    keys, expiring = keys + all, expiring + some
  end
  return used * (1 - expiring / keys) > allowed
end

local function isFull(job, limit)
  return limit and tonumber(call('HGET', base .. 'jobs', job) or 0) + (grown[job] or 0) >= limit
end

-- Releases a Worker's large values of the kinds that a text names, or all of them.
local function release(w, kinds)
  local owned = base .. 'owned:' .. w[ID]
  for _, value in ipairs(call('SMEMBERS', owned)) do
    local about = call('HMGET', base .. 'large:' .. value, 'kind', 'size', 'readUntil')
    if not kinds or string.find(kinds, about[1] or '?', 1, true) then
      call('SREM', owned, value)
      call('HDEL', base .. 'large:' .. value, 'worker')
      call('ZADD', base .. 'released', whole(math.max(clock() + ${RELEASE_GRACE}, tonumber(about[3] or 0))), value)
      grow(w[NAME], -(about[2] or 0))
    end
  end
end

local function noteTime(time)
  if tonumber(time) > tonumber(call('GET', base .. 'latest') or 0) then call('SET', base .. 'latest', time) end
end

-- A user that may not publish must not fail a write that is already made.
local function publish(kind, sender, subjects)
  if #subjects > 0 then redis.pcall('PUBLISH', base .. 'news', kind .. ' ' .. sender .. ' ' .. table.concat(subjects, ' ')) end
end
`
