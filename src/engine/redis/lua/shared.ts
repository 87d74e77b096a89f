// What the scripts have in common. Every key starts with KEYS[1], the app's hash tag:
//
//   worker:<id>           hash  the record's fields, and its `seq` and `size`
//   data:<id>             hash  input and result
//   steps:<id>            hash  name: "<order> <storedAt> <name> <value>"
//   runs:<key>            zset  ids, by seq if they succeeded and by -seq if not, so each end is a newest
//   good:<key>            zset  ids that succeeded, by keepUntil
//   state:<job>:<state>   zset  ids by seq, for lists and counts
//   place:<job>           zset  the seq of queued Workers by runAt, for position()
//   active:<job>:<scope>  zset  unfinished ids by seq
//   expiry                zset  ids by keepUntil
//   leases                zset  running wrapped ids, by the end of their lease on Redis's clock
//   unsure                zset  "<job> <id>" of Workers whose ticket has yet to be added or removed
//   jobs                  hash  job: bytes stored
//   history:<day>:<job>   hash  minute: its sums; with no job, for all of them
//   seq, runners, schedules, ticks
//   queue:<job>:*, clock:<schedule>:*   BullMQ's
import { NEVER, STATES } from '../../record.js'
import { FIELDS } from '../codec.js'

export const luaList = (words: readonly string[]): string => words.map((word) => `'${word}'`).join(', ')

export const READING = `
local base, call = KEYS[1], redis.call
local STATES = { ${luaList(STATES)} }

local function whole(number) return string.format('%.0f', number) end

local function clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function stateKey(job, state) return base .. 'state:' .. job .. ':' .. state end
local function queueKey(job, part) return base .. 'queue:' .. job .. ':' .. part end
local function placeOf(seq) return string.format('%015.0f', seq) end

local function stored(job)
  local count = 0
  for _, state in ipairs(STATES) do count = count + call('ZCARD', stateKey(job, state)) end
  return count
end

local function record(id, brief)
  local lines = call('HMGET', base .. 'worker:' .. id, ${luaList(FIELDS)})
  if not lines[1] then return false end
  lines[#lines + 1] = id
  local head = table.concat(lines, '\\n')
  if brief then return { head } end
  local data = call('HMGET', base .. 'data:' .. id, 'input', 'result')
  return { head, data[1], data[2] }
end

-- The ids of a key's latest run, and of its latest that succeeded.
local function newest(key)
  local high = call('ZRANGE', base .. 'runs:' .. key, -1, -1, 'WITHSCORES')
  if not high[1] then return end
  local low = call('ZRANGE', base .. 'runs:' .. key, 0, 0, 'WITHSCORES')
  return high[2] + low[2] > 0 and high[1] or low[1], tonumber(high[2]) > 0 and high[1] or nil
end
`

export const WRITING = `${READING}
local function load(id)
  local v = call('HMGET', base .. 'worker:' .. id, 'name', 'kind', 'key', 'scope', 'state', 'seq', 'size')
  return v[1] and { id = id, name = v[1], kind = v[2], key = v[3], scope = v[4], state = v[5], seq = v[6], size = v[7] }
end

local function isActive(state) return state == 'queued' or state == 'running' end
local function activeKey(w) return base .. 'active:' .. w.name .. ':' .. w.scope end

local function enter(w, runAt)
  call('ZADD', stateKey(w.name, w.state), w.seq, w.id)
  if w.state == 'queued' then call('ZADD', base .. 'place:' .. w.name, runAt, placeOf(w.seq)) end
end

local function leave(w)
  call('ZREM', stateKey(w.name, w.state), w.id)
  if w.state == 'queued' then call('ZREM', base .. 'place:' .. w.name, placeOf(w.seq))
  elseif w.state == 'running' and w.kind == 'wrapped' then call('ZREM', base .. 'leases', w.id) end
end

local function expire(w, time)
  if time == '${NEVER}' then call('ZREM', base .. 'expiry', w.id) else call('ZADD', base .. 'expiry', time, w.id) end
  if w.state == 'succeeded' then call('ZADD', base .. 'good:' .. w.key, time, w.id) end
end

local function keepUntil(w, time)
  call('HSET', base .. 'worker:' .. w.id, 'keepUntil', time)
  expire(w, time)
end

local noticed
local function doubtTicket(w)
  noticed = noticed or clock()
  if w.kind == 'defined' then call('ZADD', base .. 'unsure', noticed, w.name .. ' ' .. w.id) end
end

-- A user that may not publish must not fail a write that is already made.
local function publish(kind, sender, subjects)
  if #subjects == 0 then return end
  redis.pcall('PUBLISH', base .. 'news', kind .. ' ' .. sender .. ' ' .. table.concat(subjects, ' '))
end
`
