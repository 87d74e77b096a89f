// Makes a Worker, unless a run, a tick or a limit stands in the way.
import { UnavailableError } from '../../support/errors.js'
import { batched } from '../batching.js'
import { JOB_LIMITS, type StartLimits } from '../limits.js'
import { NEVER } from '../record.js'
import type { Store } from '../store.js'
import { type Argument, BATCH, byteLength, type Database, luaList, NEARLY_FULL, script } from './commands.js'
import { LINES } from './lines.js'
import { NOTE_UNINDEXED } from './migrations.js'
import type { Queues } from './queue.js'
import type { Reads } from './reads.js'
import { type RawRecord, writeExtras, writeRecord } from './schema.js'

/**
 * ARGV: the runner, the time, then for each Worker its record, its input, its extras and its guards. Answers the news, and
 * for each Worker 1, 'inTheWay', 'refused', 'fired' or 'noMemory'.
 */
const insertAll = script(`${LINES}${NOTE_UNINDEXED}
local usages, terms, nearlyFull = {}, {}, isNearlyFull()

local function usage(job)
  usages[job] = usages[job] or {
    queued = call('ZCARD', stateKey(job, 'queued')) - call('ZCARD', waitingKey(job, 'queued')),
    stored = stored(job),
    storedSize = tonumber(call('HGET', base .. 'jobs', job) or 0),
  }
  return usages[job]
end

local function liveRunners()
  local live, all, now = {}, call('HGETALL', base .. 'runners'), clock()
  for i = 1, #all, 2 do
    if tonumber(string.match(all[i + 1], '^%d+')) > now then live[#live + 1] = all[i] end
  end
  return table.concat(live, ' ')
end

-- One of the Workers that fill the scope, if it is full. Wrapped ones have to be read, as some may not count. That
-- verdict holds until one of them goes back to the queue, or the runners or the number of Workers change.
local function rivalInFullScope(w, limit)
  send(activeKey(w))
  local count = call('ZCARD', activeKey(w))
  if count < limit then return end
  if w[KIND] == 'defined' then return call('ZRANGE', activeKey(w), 0, 0)[1] end
  local live = liveRunners()
  local basis = count .. ' ' .. limit .. ' ' .. live
  local rival, knownBasis = string.match(call('GET', fullKey(w)) or '', '^(%S+) (.*)$')
  if knownBasis == basis and call('ZSCORE', activeKey(w), rival) then return rival end
  local rivals = {}
  for _, id in ipairs(call('ZRANGE', activeKey(w), 0, -1)) do
    local other = load(id)
    local counts = other and (other[STATE] == 'running' or other[RUNNER] ~= '' and string.find(live, other[RUNNER], 1, true))
    if counts then rivals[#rivals + 1] = id end
  end
  if #rivals < limit then return end
  redis.pcall('SET', fullKey(w), rivals[1] .. ' ' .. basis, 'PX', 1000)
  return rivals[1]
end

local haveQueued = {}
local function scopeHasQueued(w)
  local job, scope, active = w[NAME], w[SCOPE], activeKey(w)
  if not haveQueued[active] then
    flush()
    haveQueued[active] = call('ZCARD', active) > runningIn(job, scope) + waitingIn(job, 'queued', scope)
  end
  return haveQueued[active]
end

-- JSON has turned Infinity into null.
local function refusal(w, limits, largeInput)
  local rival = limits.maxActivePerScope ~= cjson.null and rivalInFullScope(w, limits.maxActivePerScope)
  if rival then return { 'refused', 'maxActivePerScope', rival } end
  for _, name in ipairs({ ${luaList(JOB_LIMITS)} }) do
    local more = name == 'storedSize' and largeInput and largeInput.size or 0
    local isReached = limits[name] ~= cjson.null and usage(w[NAME])[name] + more >= limits[name]
    if isReached and (name ~= 'queued' or scopeHasQueued(w)) then return { 'refused', name } end
  end
end

-- The counter goes with the last Worker. It begins again from the clock, so that no cursor of a list meets a seq twice.
local lastSeq, lastId
local function nextSeq()
  if not lastSeq then
    noteUnindexed()
    call('SET', base .. 'seq', whole(clock() * 100), 'NX')
  end
  lastSeq = whole(call('INCR', base .. 'seq'))
  return lastSeq
end

local function insert(w, input, extrasText, guards)
  local tick, extras = guards.tick, decodeExtras(extrasText)
  if tick and tonumber(call('HGET', base .. 'ticks', tick.id) or -1) >= tick.from then return 'fired' end
  local latest = newest(keysOf(w[KEY], extras.family or w[KEY]))
  local isWhole = latest and call('EXISTS', base .. 'worker:' .. latest, base .. 'data:' .. latest) == 2
  if isWhole and latest ~= guards.replaces then return { 'inTheWay', record(latest) } end
  if nearlyFull then return 'noMemory' end
  local used, refused = usage(w[NAME]), refusal(w, guards.limits, guards.largeInput)
  if refused or guards.dryRun then return refused or 1 end

  if tick then call('HSET', base .. 'ticks', tick.id, whole(tick.from)) end
  w[SEQ], w[SIZE], lastId = nextSeq(), whole(#input), w[ID]
  save(w)
  if extrasText == '' then call('HSET', base .. 'data:' .. w[ID], 'input', input)
  else call('HSET', base .. 'data:' .. w[ID], 'input', input, 'extras', extrasText) end
  indexForFilters(w, extras, 'ZADD')
  addRun(w, extras.family)
  index('ZADD', activeKey(w), w[SEQ], w[ID])
  enter(w)
  expire(w, '${NEVER}')
  if w[KIND] == 'defined' then newsOf(w[NAME]).queued = true end
  if guards.largeInput then adopt(w, guards.largeInput, 'input') end
  grow(w[NAME], #input)
  local size = #input + (guards.largeInput and guards.largeInput.size or 0)
  used.queued, used.stored, used.storedSize = used.queued + 1, used.stored + 1, used.storedSize + size
  if latest then unstamp(w) end
  return 1
end

local answers = {}
for i = 3, #ARGV, 4 do
  local guards = ARGV[i + 3]
  terms[guards] = terms[guards] or cjson.decode(guards)
  answers[#answers + 1] = insert(split(ARGV[i]), ARGV[i + 1], ARGV[i + 2], terms[guards])
end
local news = settle()
if lastSeq then
  call('SET', base .. 'indexed', lastSeq)
  noteTime(ARGV[2])
  -- This ends the rest of idle runners, even if the caller dies before it has added the queue entry.
  publish('changed', ARGV[1], { lastId })
end
return { news, answers }
`)

type Reply = 1 | Buffer | [answer: Buffer, detail: RawRecord, activeId?: Buffer]

export const noMemory = (): Error =>
  new UnavailableError('Redis is short of memory', { cause: new Error(NEARLY_FULL) })

export function inserter(database: Database, reads: Reads, queues: Queues): Store['insert'] {
  const send = batched(BATCH, async (all: Argument[][]) => {
    const args = [database.host.runner, Date.now(), ...all.flat()]
    const [news, replies] = await insertAll<[Buffer | null, Reply[]]>(database, args, 'bytes')
    // A claim finds these Workers without an entry, and the engine has to hear of them before that.
    void queues.follow(news)
    return replies
  })

  return async (record, guards) => {
    const tick = guards.tick && { id: guards.tick.schedule.id, from: guards.tick.from }
    const args = [writeRecord(record), record.input, writeExtras(record), JSON.stringify({ ...guards, tick })]
    const reply = await send(args, byteLength(args))
    if (reply === 1) return true
    const [answer, detail, activeId] = Array.isArray(reply) ? reply : [reply]
    switch (answer.toString()) {
      case 'inTheWay':
        return { inTheWay: await reads.read(detail ?? null) }
      case 'refused':
        return {
          refused: String(detail) as keyof StartLimits,
          ...(activeId && { activeId: String(activeId) }),
        }
      case 'fired':
        return 'fired'
      default:
        throw noMemory()
    }
  }
}
