// Claims. BullMQ says whose turn it is, and a write to the record begins the attempt.
import { randomUUID } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import type { Cap } from '../caps.js'
import { isSuspect, SUSPECT_AFTER } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Claimed, ClaimRequest, Store } from '../store.js'
import { type Database, script } from './commands.js'
import { ENTRY_GRACE, LINES } from './lines.js'
import { LINE_UP_OLD } from './migrations.js'
import { ROOM } from './places.js'
import { type Entry, frontsIn, type Queues } from './queue.js'
import type { Reads } from './reads.js'
import { escapeName, type RawRecord } from './schema.js'

/** These bound how long one script keeps Redis from everyone else. */
const MOST_CLAIMED = 100
const MOST_DROPPED = 300

/** A claim that meets spare entries goes on for this many rounds, and leaves the rest of them to later claims. */
const MOST_ROUNDS = 4

/** Takes the time of a turn below zero, and keeps its fraction. */
const OWED = 4e12

/**
 * Further ARGV: the job, the terms, the fronts in the entries that were taken, and the start of the tokens.
 * This applies `lifecycle.claimed`.
 *
 * Each line in an entry gets one turn. One that cannot use its turn now is owed it, and goes first in a later claim.
 * So does one whose entry was lost, with its process or to a full Redis. If BullMQ has no more to say, the claim is
 * `final`: it fills up from all the lines that are due, round after round.
 */
const claimTurns = script(`${LINES}${ROOM}${LINE_UP_OLD}
writeEvenIfFull()
local job, terms, tokens = ARGV[3], cjson.decode(ARGV[4]), ARGV[#ARGV]
local wanted, background, admitsSuspect = terms.limit, terms.background, terms.suspect
local claimed, dropped, anyScopeFull = {}, 0, false

local loaded = {}
local function queued(id)
  if loaded[id] == nil then loaded[id] = load(id) end
  local w = loaded[id]
  return w and w[STATE] == 'queued' and w[KIND] == 'defined' and w
end

local oldest = oldestDue(job, queued)
local called, spares, foundOld = {}, 0, lineUpOld(job, oldest, queued)
for i = 5, #ARGV - 1 do
  local w = queued(ARGV[i])
  local line = w and touch(lineOf(w))
  local isFront = w and line.former[1] == memberOf(w) and isScoreOf(w, line.former[2])
  if w and not isFront and not isInLine(w) then
    lineUp(w)
    foundOld = true
  end
  if isFront and isDue(w) then called[#called + 1] = line
  elseif isFront then line.usedTurn = 0
  else spares = spares + 1 end
end
flush()

local places = terms.caps and roomIn(job, terms.caps)
local function isDone() return #claimed == wanted or dropped == ${MOST_DROPPED} or places and places.refusal() end

-- The first due Worker of a line that this claim has yet to look at.
local function nextIn(line)
  while not line.ended and dropped < ${MOST_DROPPED} do
    if not line.rows or line.at > #line.rows then
      local read = line.read or 0
      line.read = read + (read == 0 and 1 or wanted)
      line.rows, line.at = call('ZRANGE', line.key, read, line.read - 1, 'WITHSCORES'), 1
    end
    local member, runAt = line.rows[line.at], line.rows[line.at + 1]
    local w = member and queued(idOf(member))
    line.at = line.at + 2
    if member and not (w and isScoreOf(w, runAt) and lineOf(w) == line) then
      index('ZREM', touch(line).key, member)
      dropped = dropped + 1
    elseif not member or not isDue(w) then line.ended = true
    elseif tonumber(w[RECOVERIES]) < ${SUSPECT_AFTER} then return w
    elseif admitsSuspect then
      admitsSuspect = false
      return w
    end
  end
end

local served = {}
local function serve(line)
  local isBackground = line.lane ~= 'defined'
  if isDone() or isBackground and background == 0 then return end
  if places and places.refusal(line.scope) then
    anyScopeFull = true
    return
  end
  local w = nextIn(line)
  if not w then return end
  leave(w)
  w[REV], w[ATTEMPT], w[WAITING] = whole(w[REV] + 1), whole(w[ATTEMPT] + 1), ''
  w[STATE], w[TOKEN], w[RUNNER], w[STARTEDAT] = 'running', tokens .. #claimed, ARGV[1], ARGV[2]
  enter(w)
  index('ZREM', waitingKey(job, 'running'), w[SCOPE] .. ' ' .. w[ID])
  if places then places.begin(line.scope, w[TOKEN]) end
  if isBackground then background = background - 1 end
  claimed[#claimed + 1], served[#served + 1] = w, line
  line.usedTurn = #claimed
end

local function serveOnce(line)
  if not line.usedTurn then serve(line) end
end

-- Goes through the lines of both lanes, in the order of their turns.
local function serveUpTo(time)
  local function scan(lane)
    local rows, at, read = nil, 1, 0
    return function(advance)
      if advance then at = at + 2 return end
      if not rows or at > #rows and #rows == 2 * (wanted + 10) then
        rows, at = call('ZRANGEBYSCORE', turnsKey(job, lane), '-inf', time, 'WITHSCORES', 'LIMIT', read, wanted + 10), 1
        read = read + wanted + 10
      end
      return rows[at] and lineAt(job, lane, rows[at]), tonumber(rows[at + 1])
    end
  end
  local foreground, others = scan('defined'), scan('defined-background')
  while not isDone() do
    local from, line, since = foreground, foreground()
    if background > 0 then
      local other, otherSince = others()
      if other and (not line or otherSince < since) then from, line = others, other end
    end
    if not line then return end
    serveOnce(line)
    from(true)
  end
end

local reached = called[1] and call('ZSCORE', turnsKey(job, called[1].lane), called[1].scope) or 0
serveUpTo(exact(math.max(reached - ${ENTRY_GRACE}, 0)))
for _, line in ipairs(called) do serveOnce(line) end
if terms.final then
  serveUpTo(latestTurn())
  -- Its turn may have been timed before the clock was set back.
  if oldest then serveOnce(lineOf(oldest)) end
  for _, line in ipairs(served) do serve(line) end
end
for _, line in ipairs(called) do
  if not line.usedTurn then index('ZADD', turnsKey(job, line.lane), exact(nextTurnTime() - ${OWED}), line.scope) end
end

local records, ids = {}, {}
for i, w in ipairs(claimed) do ids[i], records[i] = w[ID], record(w[ID], nil, save(w)) end
local news = settle()
publish('changed', ARGV[1], ids)

local function countLines(upTo)
  return dueLines(job, 'defined', upTo) + (terms.background > 0 and dueLines(job, 'defined-background', upTo) or 0)
end
local isShort, due = #claimed < wanted, countLines()
local cap = isShort and due > 0 and places and (places.refusal() or anyScopeFull and 'maxRunningPerScope') or false
if cap then noteRefusal(job) end
local nextAt = isShort and call('ZRANGEBYSCORE', placeKey(job), '(' .. ARGV[2], '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
return { records, news, nextAt or false, cap, foundOld or dropped == ${MOST_DROPPED}, due, due > 0 and countLines(0) or 0, spares }
`)

type Reply = [
  records: (RawRecord | null)[],
  news: string | null,
  nextAt: string | null,
  blockedBy: Cap | null,
  mayHaveMore: 1 | null,
  dueLines: number,
  owedLines: number,
  spares: number,
]

/** What the last round saw of a job's queue. It only says how many entries are worth taking. */
interface Outlook {
  dueLines: number
  owedLines: number
  spares: number
  linesInEntry: number
}

const NO_OUTLOOK: Outlook = { dueLines: 1, owedLines: 0, spares: 0, linesInEntry: 1 }

/** Enough entries for `room` turns, and one more to see the end of the queue. */
function entriesFor(room: number, { dueLines, owedLines, spares, linesInEntry }: Outlook): number {
  if (owedLines >= room) return 0
  const turns = Math.max(Math.min(room, dueLines) - owedLines, 1)
  return Math.min(Math.ceil(turns / linesInEntry) + spares + 1, MOST_CLAIMED)
}

const isOutOfMemory = (error: unknown): boolean => /\bOOM\b/.test(Object(error).cause?.message)

export function claimer(database: Database, reads: Reads, queues: Queues): Store['claim'] {
  const outlooks = new Map<string, Outlook>()

  /** Adds to `claimed`, and gives whether another round may add more. */
  async function claimRound(request: ClaimRequest, claimed: Claimed, round: number): Promise<boolean> {
    const { name, caps } = request
    const { records } = claimed
    const queue = queues.of(name)
    const limit = Math.min(request.limit - records.length, MOST_CLAIMED)
    const outlook = outlooks.get(name) ?? NO_OUTLOOK
    const room = Math.min(limit, caps?.maxRunning ?? limit)
    // The lines that are owed a turn could not use it in the round before.
    const count = entriesFor(room, round === 1 ? outlook : { ...outlook, owedLines: 0 })
    // A full Redis refuses BullMQ's scripts, so the lines' own order has to do until there is room again.
    const entries = await queue
      .take(count)
      .catch((error): Entry[] | Promise<never> => (isOutOfMemory(error) ? [] : Promise.reject(error)))
    // Outcomes that were saved in this turn of the event loop free their places first.
    if (caps && count === 0) await setImmediate()
    const isDrained = entries.length < count
    const final = isDrained || round > 1
    const terms = JSON.stringify({
      limit,
      background: Math.min(request.background - records.filter((one) => one.background).length, limit),
      suspect: request.suspect && !records.some(isSuspect),
      caps,
      final,
    })
    const fronts = entries.flatMap(frontsIn)
    const tokens = randomUUID()
    const args = [database.host.runner, Date.now(), escapeName(name), terms, ...fronts, tokens]
    const reply = await claimTurns<Reply>(database, args)
    const [raws, news, nextAt, blockedBy, mayHaveMore, dueLines, owedLines, spares] = reply
    for (const entry of entries) queue.complete(entry)
    void queues.follow(news)
    if (raws.length > 0 && count > 0 && entries.length === 0) queue.resume()
    const linesInEntry = fronts.length / entries.length || outlook.linesInEntry
    outlooks.set(name, { dueLines, owedLines, spares: isDrained ? 0 : spares, linesInEntry })

    const isOurs = (record: WorkerRecord | undefined): record is WorkerRecord =>
      !!record?.token?.startsWith(tokens)
    records.push(...(await Promise.all(raws.map((raw) => reads.read(raw)))).filter(isOurs))
    claimed.nextAt = nextAt ? Number(nextAt) : undefined
    claimed.blockedBy = blockedBy ?? undefined
    if (blockedBy && blockedBy !== 'maxRunningPerScope') return false
    if (raws.length === limit || mayHaveMore) return true
    return !final || (!isDrained && spares > 0 && round < MOST_ROUNDS)
  }

  return async (request) => {
    const claimed: Claimed = { records: [] }
    try {
      let round = 1
      while (claimed.records.length < request.limit && (await claimRound(request, claimed, round++)));
    } catch (error) {
      // What has begun has to be run. The next heartbeat tells the host of the rest.
      if (claimed.records.length === 0) throw error
    }
    return claimed
  }
}
