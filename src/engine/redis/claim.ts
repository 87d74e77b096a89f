// Claims. BullMQ says whose turn it is, and a write to the record begins the attempt.
import { randomUUID } from 'node:crypto'
import { isSuspect, SUSPECT_AFTER } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Claimed, ClaimRequest, Store } from '../store.js'
import { type Database, script, WRITING } from './commands.js'
import type { Entry, Queue, Queues } from './queue.js'
import type { Reads } from './reads.js'
import { escapeName, type RawRecord } from './schema.js'

/** A queue that was last seen empty is asked for this many: one that may have come, and one to see the end. */
const PROBE = 2

/** A large claim goes out in groups, so that Redis works on one while this process reads another. */
const GROUP = 25

/** A Worker has lost its entry if the queue has gone this far past its turn. */
const ENTRY_GRACE = 1000

/**
 * ARGV: the runner, the time, the job, how many to claim, 1 if one may be a suspect, the grace for an entry, the ids
 * in the entries that were taken, and the start of the tokens. This applies `lifecycle.claimed`.
 *
 * BullMQ puts a Worker that was delayed, or has come back, behind later ones. And an entry is lost when its process
 * dies before adding it or after taking it. So such Workers, if their turn has come, go before those in the entries.
 */
const claimGroup = script(`${WRITING}
writeEvenIfFull()
local now, job, wanted, admitsSuspect = tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4]), ARGV[5] == '1'
local place, inLine, hasEntry, early, anyLost = base .. 'place:' .. job, {}, {}, {}, false

local function join(w)
  local isSuspect = tonumber(w[RECOVERIES]) >= ${SUSPECT_AFTER}
  if isSuspect and not admitsSuspect then return end
  if isSuspect then admitsSuspect = false end
  w.turn, w.age = tonumber(w[RUNAT]), tonumber(w[SEQ])
  inLine[#inLine + 1] = w
end
local function byTurn(a, b) return a.turn < b.turn or a.turn == b.turn and a.age < b.age end

for i = 7, #ARGV - 1 do
  local w = load(ARGV[i])
  if w and w[STATE] == 'queued' then
    hasEntry[placeOf(w[SEQ])] = true
    -- A Worker with no delay is due, even if the clock that stored it was ahead.
    if w[RUNAT] == w[CREATEDAT] or tonumber(w[RUNAT]) <= now then join(w) else early[#early + 1] = { w[ID], w[RUNAT] } end
  end
end
table.sort(inLine, byTurn)

local entered, isShort = #inLine, #inLine < wanted
local ahead = isShort and 100 or (call('ZRANK', place, placeOf(inLine[entered][SEQ])) or 0) + 1 - entered
local lostBy = (isShort and now or math.min(now, inLine[1].turn)) - ARGV[6]
local front = ahead > 0 and call('ZRANGEBYSCORE', place, '-inf', now, 'LIMIT', 0, entered + math.min(ahead, 100)) or {}
for _, seq in ipairs(front) do
  if #inLine == entered + wanted then break end
  local id = not hasEntry[seq] and call('ZRANGEBYSCORE', stateKey(job, 'queued'), seq, seq)[1]
  local w = id and load(id)
  if w and w[KIND] == 'defined' then
    local isLost = tonumber(w[RUNAT]) <= lostBy
    if isLost or w[ATTEMPT] ~= '0' or w[RUNAT] ~= w[CREATEDAT] then join(w) end
    anyLost = anyLost or isLost and w[ATTEMPT] == '0'
  end
end
if #inLine > entered then table.sort(inLine, byTurn) end

local records, changed, passedOver = {}, {}, {}
for i, w in ipairs(inLine) do
  if i > wanted then
    passedOver[#passedOver + 1] = w[ID]
  else
    w[REV], w[ATTEMPT] = whole(w[REV] + 1), whole(w[ATTEMPT] + 1)
    w[STATE], w[TOKEN], w[RUNNER], w[STARTEDAT] = 'running', ARGV[#ARGV] .. i, ARGV[1], ARGV[2]
    leave(w, 'queued')
    enter(w)
    changed[i], records[i] = w[ID], record(w[ID], nil, save(w))
  end
end
flush()
publishChanges(ARGV[1], changed)
local nextAt = isShort and call('ZRANGEBYSCORE', place, '(' .. ARGV[2], '+inf', 'WITHSCORES', 'LIMIT', 0, 1)[2] or false
return { records, passedOver, early, nextAt, anyLost }
`)

type Reply = [
  records: (RawRecord | null)[],
  passedOver: string[],
  early: [id: string, runAt: string][],
  nextAt: string | null,
  anyLost: 1 | null,
]

interface Claim extends ClaimRequest, Claimed {
  queue: Queue
}

const isOutOfMemory = (error: unknown): boolean => /\bOOM\b/.test(Object(error).cause?.message)

export function claimer(database: Database, reads: Reads, queues: Queues): Store['claim'] {
  /** The jobs whose queue had more at the last claim. */
  const backlogged = new Set<string>()

  /** Gives whether there may be more to claim. */
  async function claimSome(claim: Claim, count: number, suspect: boolean): Promise<boolean> {
    const { name, queue } = claim
    // A full Redis refuses BullMQ's scripts, so the records' own order has to do until there is room again.
    const taken = await queue
      .take(count)
      .catch((error) => (isOutOfMemory(error) ? undefined : Promise.reject(error)))
    const entries = taken ?? []
    const tokens = randomUUID()
    const terms = [
      database.host.runner,
      Date.now(),
      escapeName(name),
      count,
      Number(suspect),
      taken ? ENTRY_GRACE : 0,
    ]
    const [raws, passedOver, early, nextAt, anyLost] = await claimGroup<Reply>(database, [
      ...terms,
      ...entries.map(({ id }) => id),
      tokens,
    ])
    const isPassedOver = ({ id }: Entry): boolean => passedOver.includes(id)
    for (const entry of entries) if (!isPassedOver(entry)) queue.discard(entry)
    const isOurs = (record: WorkerRecord | undefined): record is WorkerRecord =>
      !!record?.token?.startsWith(tokens)
    claim.records.push(...(await Promise.all(raws.map((raw) => reads.read(raw)))).filter(isOurs))
    if (nextAt) claim.nextAt = Number(nextAt)
    await Promise.all([
      ...entries
        .filter(isPassedOver)
        .reverse()
        .map((entry) => queue.putBack(entry)),
      ...early.map(([id, runAt]) => queue.addAgain({ id, runAt: Number(runAt) })),
      anyLost && queue.resume(),
    ])
    return entries.length === count || raws.length === count
  }

  async function claimRound(claim: Claim): Promise<boolean> {
    const room = claim.limit - claim.records.length
    const suspect = claim.suspect && !claim.records.some(isSuspect)
    const groups: Promise<boolean>[] = []
    for (let left = backlogged.has(claim.name) ? room : Math.min(room, PROBE); left > 0; left -= GROUP) {
      if (groups.length > 0) await new Promise(process.nextTick)
      const group = claimSome(claim, Math.min(left, GROUP), suspect && groups.length === 0)
      group.catch(() => {})
      groups.push(group)
    }
    await Promise.allSettled(groups)
    const more = !(await Promise.all(groups)).includes(false)
    if (more) backlogged.add(claim.name)
    else backlogged.delete(claim.name)
    return more
  }

  return async (request) => {
    const claim: Claim = { ...request, records: [], queue: queues.of(request.name) }
    try {
      while (claim.records.length < claim.limit && (await claimRound(claim)));
    } catch (error) {
      // What has begun has to be run. The next heartbeat tells the host of the rest.
      if (claim.records.length === 0) throw error
    }
    return { records: claim.records, nextAt: claim.nextAt }
  }
}
