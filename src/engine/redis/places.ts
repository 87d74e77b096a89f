// What a job's caps are checked against, and `Room` of `../caps.ts` in Lua.
import { ASKER_KEPT, type Places } from '../caps.js'
import { type Database, READING, script } from './commands.js'
import { escapeName } from './schema.js'

/** A process that is refused asks again well within this time. */
const REFUSAL_KEPT = 60_000

/** 0.2.0 ends an attempt that waits and leaves it among the waiting. Each check of a cap looks for this many of those. */
const WAITING_CHECKED = 20

const READING_PLACES = `
local function begunKey(job) return base .. 'begun:' .. job end

-- The returning ones come first. Also gives the ids of those that have stopped asking.
local function askersOf(job, time)
  local askers, gone, all = {}, {}, call('HGETALL', askersKey(job))
  for i = 1, #all, 2 do
    local since, askedAt, returning, scope = string.match(all[i + 1], '^(%S+) (%S+) (%S+) (.*)$')
    if math.abs(time - askedAt) < ${ASKER_KEPT} then
      askers[#askers + 1] = { id = all[i], scope = scope, returning = returning == 'true', since = tonumber(since) }
    else
      gone[#gone + 1] = all[i]
    end
  end
  table.sort(askers, function(a, b)
    if a.returning ~= b.returning then return a.returning end
    return a.since < b.since
  end)
  return askers, gone
end
`

/** For a script that has `LINES`. No count is kept for the caps, so a job that has none pays for none. */
export const ROOM = `${READING_PLACES}
local function countHolders(job)
  local running, waiting = stateKey(job, 'running'), waitingKey(job, 'running')
  for _, member in ipairs(call('ZRANGE', waiting, 0, ${WAITING_CHECKED - 1})) do
    if not call('ZSCORE', running, string.match(member, '%S+$')) then call('ZREM', waiting, member) end
  end
  return call('ZCARD', running) - call('ZCARD', waiting)
end

local function countBegun(job, per, time)
  local begun = begunKey(job)
  call('ZREMRANGEBYSCORE', begun, '-inf', exact(time))
  -- An attempt from the future began before Redis's clock was set back.
  for _, member in ipairs(call('ZRANGEBYSCORE', begun, '(' .. exact(time + per), '+inf', 'LIMIT', 0, 100)) do
    if tonumber(string.match(member, '^%S+')) > time then call('ZADD', begun, exact(time + per), member) end
  end
  return call('ZCARD', begun)
end

local function noteRefusal(job) call('SET', refusedKey(job), '', 'PX', ${REFUSAL_KEPT}) end

-- The places that are left for one Worker, or else for a claim from the queue, once the askers ahead have theirs.
local function roomIn(job, caps, w)
  flush()
  local time, rate, perScope = exactClock(), caps.rate, caps.maxRunningPerScope
  local holders, begun = countHolders(job), rate and countBegun(job, rate.per, time) or 0
  local running, held, taken, room = holders, {}, {}, {}

  local function isFull(scope)
    if not perScope or holders + (taken[scope] or 0) < perScope then return false end
    held[scope] = held[scope] or holders == 0 and 0 or runningIn(job, scope) - waitingIn(job, 'running', scope)
    return held[scope] + (taken[scope] or 0) >= perScope
  end
  local function take(scope, returning)
    running, taken[scope] = running + 1, (taken[scope] or 0) + 1
    if not returning then begun = begun + 1 end
  end
  function room.refusal(scope, returning)
    if scope and isFull(scope) then return 'maxRunningPerScope' end
    if caps.maxRunning and running >= caps.maxRunning then return 'maxRunning' end
    if not returning and rate and begun >= rate.limit then return 'rate' end
  end
  function room.begin(scope, token)
    take(scope, false)
    if not rate then return end
    call('ZADD', begunKey(job), exact(time + rate.per), exact(time) .. ' ' .. token)
    if call('PTTL', begunKey(job)) <= rate.per then call('PEXPIRE', begunKey(job), whole(rate.per + 2)) end
  end

  local askers, gone = askersOf(job, time)
  for _, id in ipairs(gone) do call('HDEL', askersKey(job), id) end
  for _, asker in ipairs(askers) do
    if w and (asker.id == w[ID] or w[STATE] == 'running' and not asker.returning) then break end
    if not room.refusal(asker.scope, asker.returning) then take(asker.scope, asker.returning) end
  end
  return room
end

-- Gives the cap that refuses a Worker, which is then an asker. Otherwise the Worker has its place.
local function askForPlace(w, caps, token)
  local job, returning = w[NAME], w[STATE] == 'running'
  -- An attempt that asks again after a lost answer may have its place already.
  if returning and w[WAITING] == '' then return end
  local room, askers = roomIn(job, caps, w), askersKey(job)
  local cap = room.refusal(w[SCOPE], returning)
  if not cap then
    index('HDEL', askers, w[ID])
    if not returning then room.begin(w[SCOPE], token) end
    return
  end
  local time = exactClock()
  local since = string.match(call('HGET', askers, w[ID]) or '', '^%S+') or exact(time + call('HLEN', askers) / 1000)
  call('HSET', askers, w[ID], table.concat({ since, exact(time), tostring(returning), w[SCOPE] }, ' '))
  call('PEXPIRE', askers, ${ASKER_KEPT})
  noteRefusal(job)
  return cap
end
`

/** ARGV: a job. */
const readPlaces = script(`${READING}${READING_PLACES}
local job, time, holders, askers, waiting = ARGV[1], exactClock(), {}, {}, {}
for _, member in ipairs(call('ZRANGE', waitingKey(job, 'running'), 0, -1)) do waiting[string.match(member, '%S+$')] = true end
for _, id in ipairs(call('ZRANGE', stateKey(job, 'running'), 0, -1)) do
  local w = not waiting[id] and load(id)
  if w then holders[#holders + 1] = w[SCOPE] end
end
for i, asker in ipairs((askersOf(job, time))) do askers[i] = { asker.id, asker.scope, asker.returning } end
local earliest = call('ZRANGEBYSCORE', begunKey(job), '(' .. exact(time), '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
local begun = call('ZCOUNT', begunKey(job), '(' .. exact(time), '+inf')
return { holders, askers, begun, earliest and math.ceil(earliest - time) or 0 }
`)

type Reply = [
  scopesOfHolders: string[],
  askers: [id: string, scope: string, returning: 1 | null][],
  begun: number,
  rateFreesIn: number,
]

export async function places(database: Database, name: string): Promise<Places> {
  const [scopes, raws, begun, rateFreesIn] = await readPlaces<Reply>(database, [escapeName(name)])
  const held = new Map<string, number>()
  for (const scope of scopes) held.set(scope, (held.get(scope) ?? 0) + 1)
  const askers = raws.map(([id, scope, returning]) => ({ id, scope, returning: returning === 1 }))
  return { held, askers, begun, rateFreesIn }
}
