// The lines that queued Workers stand in: one for each job, lane and scope. BullMQ holds only the front of each line,
// so the order of its entries is the order of the turns. A script that changes a front says so in its `News`.
import type { WorkerRecord } from '../record.js'
import { type Database, script, WRITING } from './commands.js'

/** A line has lost its entry if the queue has gone this far past its turn. */
export const ENTRY_GRACE = 1000

/** 0.2.0 takes Workers from the queue and leaves them in their lines. A look at a front drops this many of those. */
const MOST_DROPPED = 100

/** A position is estimated from this many lines of each lane. */
const LINES_SAMPLED = 40

/** What a script has done to one job's queue. */
export interface News {
  /** As it is stored. */
  job: string
  /** The fronts that are to have their turns next, in order. */
  due?: string[]
  delayed?: [id: string, runAt: string][]
  /** Workers that have left the queue before their time, and so may have a delayed entry. */
  withdrawn?: string[]
  /** The last line that was due has gone, and no claim took its entry. */
  emptied?: true
  /** A Worker has come into the queue, or has moved in it. */
  queued?: true
  /** A place under a cap may be free, and some process has been refused one. */
  freed?: true
}

/** ARGV: the runner, the time, and more. A script that uses these ends with `settle()`, which gives its `News` as JSON. */
export const LINES = `${WRITING}
local now = tonumber(ARGV[2])

-- Turns are timed by Redis's clock, which all processes share, unless that would make delayed lines look due.
local turnTime
local function nextTurnTime()
  turnTime = (turnTime or math.min(exactClock(), now + ${ENTRY_GRACE})) + 0.001
  return turnTime
end
local function latestTurn() return exact(math.max(now, nextTurnTime())) end

-- A Worker with no delay is due, even if the clock that stored it was ahead.
local function isDue(w) return w[RUNAT] == w[CREATEDAT] or tonumber(w[RUNAT]) <= now end

local function memberOf(w) return placeOf(w[SEQ]) .. w[ID] end
local function isScoreOf(w, score) return score and tonumber(score) == tonumber(w[RUNAT]) end
local function idOf(member) return string.sub(member, 16) end

local lines, touched = {}, {}
local function lineAt(job, lane, scope)
  local key = lineKey(job, lane, scope)
  lines[key] = lines[key] or { key = key, job = job, lane = lane, scope = scope }
  return lines[key]
end
local function lineOf(w)
  return lineAt(w[NAME], w[BACKGROUND] == '' and w[KIND] or w[KIND] .. '-background', w[SCOPE])
end

local function frontOf(line)
  for dropped = 0, ${MOST_DROPPED} do
    local front = call('ZRANGE', line.key, 0, 0, 'WITHSCORES')
    if not front[1] or dropped == ${MOST_DROPPED} then return front end
    if call('ZSCORE', placeKey(line.job), string.sub(front[1], 1, 15)) == front[2] then return front end
    call('ZREM', line.key, front[1])
  end
end

-- Call it before any change to a line.
local function touch(line)
  if not line.former then
    line.former = call('ZRANGE', line.key, 0, 0, 'WITHSCORES')
    touched[#touched + 1] = line
  end
  return line
end

local news = {}
local function newsOf(job)
  news[job] = news[job] or { job = job }
  return news[job]
end
local function report(job, what, item)
  local list = newsOf(job)[what] or {}
  list[#list + 1], news[job][what] = item, list
end

local function lineUp(w) index('ZADD', touch(lineOf(w)).key, w[RUNAT], memberOf(w)) end

local function enter(w)
  local job, state = w[NAME], w[STATE]
  index('ZADD', stateKey(job, state), w[SEQ], w[ID])
  if w[WAITING] ~= '' then index('ZADD', waitingKey(job, state), 0, w[SCOPE] .. ' ' .. w[ID]) end
  -- A wrapped Worker that waits goes on only when a request comes, so it is never due.
  if state ~= 'queued' or w[KIND] == 'wrapped' and w[WAITING] ~= '' then return end
  index('ZADD', placeKey(job), w[RUNAT], placeOf(w[SEQ]))
  lineUp(w)
end

local function leave(w)
  local job, state = w[NAME], w[STATE]
  index('ZREM', stateKey(job, state), w[ID])
  if isActive(state) then index('ZREM', waitingKey(job, state), w[SCOPE] .. ' ' .. w[ID]) end
  if state ~= 'queued' then return end
  index('ZREM', placeKey(job), placeOf(w[SEQ]))
  index('ZREM', touch(lineOf(w)).key, memberOf(w))
  if w[KIND] == 'defined' and tonumber(w[RUNAT]) > now then report(job, 'withdrawn', w[ID]) end
end

local mayBeFree = {}
local function freePlace(w)
  index('HDEL', askersKey(w[NAME]), w[ID])
  mayBeFree[w[NAME]] = true
end

-- Gives a line an entry for its new front. It goes to the back if a claim has used its turn.
local function review(line)
  local job, turns, front = line.job, turnsKey(line.job, line.lane), frontOf(line)
  local hasEntries = string.find(line.lane, '^defined')
  if hasEntries and line.former[1] and not line.usedTurn then line.mayLeaveSpare = true end
  if not front[1] then return index('ZREM', turns, line.scope) end
  if not line.usedTurn and front[1] == line.former[1] and front[2] == line.former[2] then return end
  local id = idOf(front[1])
  local w = tonumber(front[2]) > now and load(id)
  if w and not isDue(w) then
    index('ZADD', turns, front[2], line.scope)
    return hasEntries and report(job, 'delayed', { id, w[RUNAT] })
  end
  local since = not line.usedTurn and call('ZSCORE', turns, line.scope)
  local time = nextTurnTime()
  if not since or tonumber(since) > time then index('ZADD', turns, exact(time), line.scope) end
  if hasEntries then report(job, 'due', id) end
end

local function dueLines(job, lane, upTo) return call('ZCOUNT', turnsKey(job, lane), '-inf', upTo or latestTurn()) end

local function settle()
  flush()
  for i, line in ipairs(touched) do line.order = line.usedTurn and #touched + line.usedTurn or i end
  table.sort(touched, function(a, b) return a.order < b.order end)
  local mayHaveSpares, all = {}, {}
  for _, line in ipairs(touched) do
    review(line)
    if line.mayLeaveSpare and tonumber(line.former[2]) <= now then mayHaveSpares[line.job] = true end
  end
  flush()
  for job in pairs(mayHaveSpares) do
    if dueLines(job, 'defined') + dueLines(job, 'defined-background') == 0 then newsOf(job).emptied = true end
  end
  for job in pairs(mayBeFree) do
    if call('DEL', refusedKey(job)) == 1 then
      newsOf(job).freed = true
      publish('available', ARGV[1], { job })
    end
  end
  for _, one in pairs(news) do all[#all + 1] = one end
  return #all > 0 and cjson.encode(all)
end
`

/** Further ARGV: id. */
const positionOf = script(`${LINES}
local w = load(ARGV[3])
local place = w and call('ZRANK', placeKey(w[NAME]), placeOf(w[SEQ]))
if not place then return false end
local job, own = w[NAME], lineOf(w)
local ahead = call('ZRANK', own.key, memberOf(w))
if not ahead then return place + 1 end

local position = ahead + 1
for _, lane in ipairs(LANES) do
  local turns, sum = turnsKey(job, lane), 0
  local scopes = call('ZRANGEBYSCORE', turns, '-inf', latestTurn(), 'LIMIT', 0, ${LINES_SAMPLED})
  local count = #scopes > 0 and dueLines(job, lane)
  for _, scope in ipairs(scopes) do
    local line = lineAt(job, lane, scope)
    -- No claim comes by to drop what 0.2.0 has left in a line of wrapped Workers.
    if string.find(lane, '^wrapped') and not frontOf(line)[1] then call('ZREM', turns, scope) end
    if line ~= own then sum = sum + math.min(call('ZCOUNT', line.key, '-inf', ARGV[2]), ahead + 1) end
  end
  if count then position = position + math.floor(sum * count / #scopes + 0.5) end
end
return math.max(math.min(position, call('ZCOUNT', placeKey(job), '-inf', ARGV[2])), ahead + 1)
`)

export const position = async (database: Database, { id }: WorkerRecord): Promise<number | undefined> =>
  (await positionOf<number | null>(database, [database.host.runner, Date.now(), id])) ?? undefined
