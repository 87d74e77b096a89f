// The scripts that change records. What to change is decided in lifecycle.ts; these check that it
// still applies, and keep the indexes in step.
import { HISTORY_KEPT } from '../../engine.js'
import { DRIFTING } from '../codec.js'
import { luaList, WRITING } from './shared.js'

export const DAY = 24 * 60 * 60_000

/** ARGV: pairs of a request and its input. Answers 'made', 'latest', 'refused' or 'fired' for each. */
export const insert = `${WRITING}
local function refusal(w, limits)
  local function reached(name, used) return limits[name] and used() >= limits[name] end
  if reached('maxActivePerScope', function() return call('ZCARD', activeKey(w)) end) then
    return { 'refused', 'maxActivePerScope', call('ZRANGE', activeKey(w), 0, 0)[1] }
  end
  if reached('queued', function() return call('ZCARD', stateKey(w.name, 'queued')) end) then
    return { 'refused', 'queued' }
  end
  if reached('stored', function() return stored(w.name) end) then return { 'refused', 'stored' } end
  if reached('storedSize', function() return tonumber(call('HGET', base .. 'jobs', w.name) or 0) end) then
    return { 'refused', 'storedSize' }
  end
end

local function insert(w, input)
  if w.tick and tonumber(call('HGET', base .. 'ticks', w.tick.schedule) or -1) >= w.tick.at then
    return { 'fired' }
  end
  local latest = newest(w.key)
  local inTheWay = latest and latest ~= w.replaces
  -- A tick replaces a finished run, for which it comes again. One that meets an unfinished run is spent.
  if w.tick and not (inTheWay and not isActive(load(latest).state)) then
    call('HSET', base .. 'ticks', w.tick.schedule, whole(w.tick.at))
  end
  if inTheWay then return { 'latest', record(latest) } end
  local refused = refusal(w, w.limits)
  if refused then return refused end

  w.seq, w.state = whole(call('INCR', base .. 'seq')), 'queued'
  call('HSET', base .. 'worker:' .. w.id, 'seq', w.seq, 'size', #input, unpack(w.fields))
  call('HSET', base .. 'data:' .. w.id, 'input', input)
  call('HINCRBY', base .. 'jobs', w.name, #input)
  call('ZADD', base .. 'runs:' .. w.key, '-' .. w.seq, w.id)
  call('ZADD', activeKey(w), w.seq, w.id)
  enter(w, w.runAt)
  if w.kind == 'wrapped' then expire(w, w.keepUntil) else doubtTicket(w) end
  return { 'made' }
end

local answers = {}
for i = 1, #ARGV, 2 do answers[#answers + 1] = insert(cjson.decode(ARGV[i]), ARGV[i + 1]) end
return answers
`

const TALLY = `
local tallies = {}

local function add(sums, more)
  for i = 1, 4 do sums[i] = sums[i] + more[i] end
  sums[5] = math.max(sums[5], more[5])
end

local function tally(job, minute, sums)
  for _, name in ipairs({ job, '' }) do
    local slot = minute .. ' ' .. name
    tallies[slot] = tallies[slot] or { 0, 0, 0, 0, 0, name = name, minute = minute }
    add(tallies[slot], sums)
  end
end

local function saveTallies()
  for _, sums in pairs(tallies) do
    local key = base .. 'history:' .. math.floor(sums.minute / ${DAY}) .. ':' .. sums.name
    add(sums, cjson.decode(call('HGET', key, sums.minute) or '[0,0,0,0,0]'))
    call('HSET', key, sums.minute, '[' .. table.concat(sums, ',') .. ']')
    call('PEXPIRE', key, ${HISTORY_KEPT})
  end
end
`

/** ARGV: the runner, its lease, then pairs of a change and its result. Answers DRIFTING, or nil if refused. */
export const change = `${WRITING}${TALLY}
local function applies(w, c)
  local expected = c.expect
  for i = 1, #expected, 2 do
    if call('HGET', base .. 'worker:' .. w.id, expected[i]) ~= expected[i + 1] then return false end
  end
  if not c.locked and not c.lapsed then return true end
  if w.kind == 'wrapped' then return tonumber(call('ZSCORE', base .. 'leases', w.id) or 0) <= clock() end
  local lock = call('GET', queueKey(w.name, w.id .. ':lock'))
  if c.locked then return lock == c.locked end
  return lock ~= c.lapsed
end

local function succeed(w, result, retireBy)
  for _, id in ipairs(call('ZRANGEBYSCORE', base .. 'good:' .. w.key, '(' .. retireBy, '+inf')) do
    keepUntil({ id = id, key = w.key, state = 'succeeded' }, retireBy)
  end
  call('HSET', base .. 'data:' .. w.id, 'result', result)
  call('HINCRBY', base .. 'worker:' .. w.id, 'size', #result)
  call('HINCRBY', base .. 'jobs', w.name, #result)
  call('ZADD', base .. 'runs:' .. w.key, w.seq, w.id)
end

local function move(w, c, result)
  leave(w)
  if c.state == 'cancelled' then doubtTicket(w) end
  if c.state == 'succeeded' then succeed(w, result, c.retireBy) end
  if c.state == 'running' and w.kind == 'wrapped' then call('ZADD', base .. 'leases', clock() + ARGV[2], w.id) end
  if not isActive(c.state) then
    call('ZREM', activeKey(w), w.id)
    tally(w.name, c.minute, c.sums)
  end
  w.state = c.state
  enter(w, c.runAt)
  expire(w, c.keepUntil)
end

local answers, changed = {}, {}
for i = 3, #ARGV, 2 do
  local c = cjson.decode(ARGV[i])
  local w, key = load(c.id), base .. 'worker:' .. c.id
  local answer = false
  if w and applies(w, c) then
    call('HSET', key, unpack(c.fields))
    call('HINCRBY', key, 'rev', 1)
    if c.state then move(w, c, ARGV[i + 1]) end
    changed[#changed + 1] = c.id
    answer = table.concat(call('HMGET', key, ${luaList(DRIFTING)}), '\\n')
  end
  answers[#answers + 1] = answer
end
saveTallies()
publish('changed', ARGV[1], changed)
return answers
`

/** ARGV: id, token, name, the time, value. */
export const saveStep = `${WRITING}
local key, steps = base .. 'worker:' .. ARGV[1], base .. 'steps:' .. ARGV[1]
if ARGV[2] == '' or call('HGET', key, 'token') ~= ARGV[2] then return 0 end
call('HSETNX', steps, ARGV[3], table.concat({ call('HLEN', steps), ARGV[4], ARGV[3], ARGV[5] }, ' '))
call('HSET', key, 'recoveries', '0')
return 1
`

/** ARGV: id, owed or '', until. */
export const keep = `${WRITING}
local w, key = load(ARGV[1]), base .. 'worker:' .. ARGV[1]
if not w then return end
if ARGV[2] ~= '' then call('HSET', key, 'owed', ARGV[2]) end
if tonumber(ARGV[3]) > tonumber(call('HGET', key, 'keepUntil')) then keepUntil(w, ARGV[3]) end
`

/** Answers, for each Worker that it deleted, the id, the job, and 1 if it had a ticket. */
const DELETING = `${WRITING}
local function delete(sender, ids)
  local gone = {}
  for _, id in ipairs(ids) do
    local w = load(id)
    call('UNLINK', base .. 'worker:' .. id, base .. 'data:' .. id, base .. 'steps:' .. id)
    call('ZREM', base .. 'expiry', id)
    if w then
      leave(w)
      call('ZREM', base .. 'runs:' .. w.key, id)
      call('ZREM', base .. 'good:' .. w.key, id)
      call('ZREM', activeKey(w), id)
      if w.size ~= '0' then call('HINCRBY', base .. 'jobs', w.name, '-' .. w.size) end
      if isActive(w.state) then doubtTicket(w) end
      gone[#gone + 1] = { id, w.name, w.kind == 'defined' and isActive(w.state) }
    end
  end
  publish('changed', sender, ids)
  return gone
end
`

/** ARGV: the runner, a key, and maybe an id. */
export const remove = `${DELETING}
local runs = base .. 'runs:' .. ARGV[2]
if not ARGV[3] then return delete(ARGV[1], call('ZRANGE', runs, 0, -1)) end
return delete(ARGV[1], call('ZSCORE', runs, ARGV[3]) and { ARGV[3] } or {})
`

/** ARGV: the runner, the time, how many at most. */
export const sweep = `${DELETING}
return delete(ARGV[1], call('ZRANGEBYSCORE', base .. 'expiry', '-inf', ARGV[2], 'LIMIT', 0, ARGV[3]))
`
