// The entries with which runners say that they live. Leases run on Redis's clock.
import { CLOCK_TOLERANCE } from '../heartbeat.js'
import type { RunnerInfo } from '../queries.js'
import type { Pulse, RunnerSign } from '../store.js'
import { type Database, READING, script } from './commands.js'
import { LISTENERS, type Liveness } from './liveness.js'
import { unescapeName } from './schema.js'

/** ARGV: the runner, its lease, its description, its time. This one command is all that an idle process sends. */
const writeEntry = script(`${READING}${LISTENERS}
writeEvenIfFull()
local now, signs, due, empty, running = clock(), {}, {}, {}, 0
local head = string.format('%d {"beatAt":%d,"listensTo":"%s",', now + ARGV[2], now, serverThatHears(ARGV[1]))
local isNew = call('HSET', base .. 'runners', ARGV[1], head .. string.sub(ARGV[3], 2))
local all = call('HGETALL', base .. 'runners')
for i = 1, #all, 2 do
  local id, entry = all[i], all[i + 1]
  local beatAt, heardBy = string.match(entry, '^%d+ {"beatAt":(%d+),"listensTo":"(%w*)')
  local leaseEnds, pid = tonumber(string.match(entry, '^%d+')), tonumber(string.match(entry, '"pid":(%d+)') or 0)
  signs[#signs + 1] = { id, pid, leaseEnds, tonumber(beatAt or 0), hasHungUp(id, heardBy) }
end

for _, job in ipairs(call('HKEYS', base .. 'jobs')) do
  running = running + call('EXISTS', stateKey(job, 'running'))
  if call('ZCOUNT', placeKey(job), '-inf', ARGV[4]) > 0 then due[#due + 1] = job
  elseif call('EXISTS', stateKey(job, 'succeeded')) == 0 and stored(job) == 0 then empty[#empty + 1] = job end
end
local garbage = call('ZCOUNT', base .. 'expiry', '-inf', ARGV[4]) + call('ZCOUNT', base .. 'released', '-inf', now)
return { now, tonumber(call('GET', base .. 'latest') or 0), signs, due, empty, { isNew, running, garbage } }
`)

/** ARGV: a runner, and the end of its lease or ''. */
const deleteEntry = script(`${READING}
local entry = call('HGET', base .. 'runners', ARGV[1])
return entry and (ARGV[2] == '' or string.match(entry, '^%d+') == ARGV[2]) and call('HDEL', base .. 'runners', ARGV[1])
`)

/** Answers the description of each runner whose lease has not ended. */
const liveEntries = script(`${READING}
local now, live = clock(), {}
for _, entry in ipairs(call('HVALS', base .. 'runners')) do
  local ends, about = string.match(entry, '^(%d+) (.*)$')
  if tonumber(ends) > now then live[#live + 1] = about end
end
return live
`)

/** ARGV: a value of `latest`. Deletes it, unless a later time has been noted since. */
export const forgetTime = script(`${READING}
if call('GET', base .. 'latest') == ARGV[1] then call('DEL', base .. 'latest') end
`)

type Reply = [
  now: number,
  latest: number,
  signs: [id: string, pid: number, leaseEnds: number, beatAt: number, hungUp: 1 | null][],
  due: string[],
  emptyJobs: string[],
  counts: [isNew: number, running: number, garbage: number],
]

/** `emptyJobs` are the escaped names of the jobs that have no Workers. */
export async function beat(
  database: Database,
  liveness: Liveness,
  self: RunnerInfo,
): Promise<Pulse & { emptyJobs: string[] }> {
  const args = [self.id, Math.ceil(database.host.lease), JSON.stringify(self), self.seenAt]
  const [now, latest, signs, due, emptyJobs, [isNew, running, garbage]] = await writeEntry<Reply>(
    database,
    args,
  )
  const runners = signs.map(([id, pid, stamp, beatAt, hungUp]): RunnerSign => {
    // A heartbeat from the future was written before Redis's clock was set back.
    const silence = beatAt > now + CLOCK_TOLERANCE ? beatAt - now : now - beatAt
    const dead = liveness.isDead({ hungUp: !!hungUp, beatAt, silence }, now)
    return { id, pid, stamp, silence, lease: stamp - beatAt, dead }
  })
  return {
    now,
    latest,
    runners,
    wasMissing: isNew === 1,
    due: due.map(unescapeName),
    mayHaveGarbage: garbage > 0,
    idle: due.length === 0 && running === 0,
    emptyJobs,
  }
}

export const evict = async (database: Database, id: string, stamp?: number): Promise<boolean> =>
  (await deleteEntry(database, [id, stamp ?? ''])) === 1

export async function liveRunners(database: Database): Promise<RunnerInfo[]> {
  const entries = (await liveEntries<string[]>(database)).map((entry): RunnerInfo => JSON.parse(entry))
  return entries.sort((a, b) => a.startedAt - b.startedAt)
}
