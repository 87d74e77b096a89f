// Changes a Worker if it is still as expected, and keeps the indexes in step.
import { bucketOf } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Change, Store } from '../store.js'
import { batched } from './batching.js'
import { type Database, script, WRITING } from './commands.js'
import { HISTORY } from './counts.js'
import { noMemory } from './insert.js'
import type { Queues } from './queue.js'
import { escapeName, MUTABLE_FIELDS, readMutableFields, writeExtras, writePatch } from './schema.js'

/** A full Redis still takes every change but a result or a step that is larger than this, so that the queue can drain. */
const SMALL_VALUE = 1024

/**
 * ARGV: the runner, the time, a list of changes, and their values end to end. Answers nil for one that is not as
 * expected, the name of a limit or 'noMemory' for one that is refused, and otherwise the fields that may be news to the writer.
 */
const updateAll = script(`${WRITING}${HISTORY}
local function isAsExpected(w, c)
  for i = 1, #c.expect, 2 do
    if w[LINE[c.expect[i]]] ~= c.expect[i + 1] then return false end
  end
  return not c.orphaned or call('HEXISTS', base .. 'runners', w[RUNNER]) == 0
end

local function runsTooMany(w, most)
  if not most or call('ZCARD', activeKey(w)) <= most then return false end
  return #activeWhere(w, function(other) return other[STATE] == 'running' end) >= most
end

-- Gives whether the value is new.
local function saveValue(w, step, value)
  if not step then return call('HSET', base .. 'data:' .. w[ID], 'result', value) end
  local steps = base .. 'steps:' .. w[ID]
  return call('HSETNX', steps, step.name, table.concat({ call('HLEN', steps), step.storedAt, step.name, value }, ' '))
end

local function saveExtras(w, text, formerKey)
  local data, extras = base .. 'data:' .. w[ID], decodeExtras(text)
  if w[KEY] ~= formerKey then
    removeRun(formerKey, w[ID], decodeExtras(call('HGET', data, 'extras')).family)
    addRun(w, extras.family)
    unstamp(w)
  end
  call('HSET', data, 'extras', text)
  indexForFilters(w, extras, 'ZADD')
end

local function succeed(w, retireBy)
  for _, id in ipairs(call('ZRANGEBYSCORE', base .. 'good:' .. w[KEY], '(' .. retireBy, '+inf')) do
    local earlier = load(id)
    if earlier then
      earlier[KEEPUNTIL] = retireBy
      save(earlier)
      expire(earlier)
    end
  end
  call('ZADD', base .. 'runs:' .. w[KEY], w[SEQ], w[ID])
end

local function apply(w, c, value)
  local state, keepUntil, runAt, key = w[STATE], w[KEEPUNTIL], w[RUNAT], w[KEY]
  for i = 1, #c.patch, 2 do w[LINE[c.patch[i]]] = c.patch[i + 1] end
  if not c.quiet then w[REV] = whole(w[REV] + 1) end
  if (c.step or c.retireBy) and saveValue(w, c.step, value) == 1 then
    w[SIZE] = whole(w[SIZE] + #value)
    grow(w[NAME], #value)
  end
  save(w)

  if c.extras then saveExtras(w, c.extras, key) end
  if c.keep then call('HSET', base .. 'large:' .. c.keep, 'kind', 'kept') end
  if c.release then release(w, c.release) end
  if c.retireBy then succeed(w, c.retireBy) end
  if w[STATE] ~= state or w[RUNAT] ~= runAt then
    leave(w, state)
    enter(w)
    if w[STATE] == 'queued' then call('DEL', fullKey(w)) end
  end
  if w[STATE] ~= state or w[KEEPUNTIL] ~= keepUntil then expire(w, keepUntil) end
  if not isActive(state) then unstamp(w) end
  if c.sums then
    index('ZREM', activeKey(w), w[ID])
    addToHistory(w[NAME], c.minute, c.sums)
  end
end

-- Redis is full if it refuses this write, which changes nothing.
local noMemory = type(redis.pcall('SET', base, '', 'XX')) == 'table'
if noMemory then writeEvenIfFull() end

local answers, changed = {}, {}
local function update(c, value)
  local w = load(c.id)
  if not w or not isAsExpected(w, c) then return false end
  if isFull(w[NAME], c.storedSize) then return 'storedSize' end
  if runsTooMany(w, c.maxRunning) then return 'maxRunning' end
  if noMemory and #value > ${SMALL_VALUE} then return 'noMemory' end
  apply(w, c, value)
  if not c.quiet then changed[#changed + 1] = c.id end
  return table.concat(w, '\\n', 1, ${MUTABLE_FIELDS})
end

local read = 0
for i, c in ipairs(cjson.decode(ARGV[3])) do
  answers[i] = update(c, string.sub(ARGV[4], read + 1, read + c.size))
  read = read + c.size
end
flush()
saveHistory()
if #changed > 0 then noteTime(ARGV[2]) end
publishChanges(ARGV[1], changed)
return answers
`)

const finite = (limit: number | undefined): number | undefined => (limit === Infinity ? undefined : limit)

/** Times go as text, as Lua would round them. */
function describe(change: Change, next: WorkerRecord, size: number): string {
  const { patch, step, retireBy } = change
  const bucket = patch.finishedAt ? bucketOf(next) : undefined
  return JSON.stringify({
    id: next.id,
    size,
    expect: writePatch(change.expect),
    patch: writePatch(patch),
    extras: patch.extras || patch.tags || patch.key ? writeExtras(next) : undefined,
    quiet: change.quiet,
    orphaned: change.orphaned,
    storedSize: finite(change.storedSize),
    maxRunning: finite(change.maxRunning),
    step: step && { name: escapeName(step.name), storedAt: String(step.storedAt) },
    keep: change.keep,
    release: change.release?.join(),
    retireBy: retireBy?.toString(),
    minute: bucket?.at.toString(),
    sums: bucket && [bucket.succeeded, bucket.failed, bucket.cancelled, bucket.totalTime, bucket.longestTime],
  })
}

/** The record changes first, and its queue entry second. */
export function updater(database: Database, queues: Queues): Store['update'] {
  const send = batched((all: { json: string; value: Uint8Array | null | undefined }[]) => {
    const values = Buffer.concat(all.flatMap(({ value }) => value ?? []))
    const changes = `[${all.map(({ json }) => json)}]`
    return updateAll<(string | null)[]>(database, [database.host.runner, Date.now(), changes, values])
  })

  return async (change) => {
    const { record, patch, step } = change
    const next = Object.assign({ ...record }, patch)
    const value = step ? Buffer.from(step.value) : patch.result
    const size = value?.byteLength ?? 0
    const json = describe(change, next, size)
    const reply = await send({ json, value }, json.length + size)
    if (reply === 'noMemory') throw noMemory()
    if (reply === null || reply === 'storedSize' || reply === 'maxRunning') return reply ?? undefined

    if (record.kind === 'defined' && (patch.state || patch.runAt)) {
      if (record.state === 'queued') await queues.of(record.name).withdraw(record)
      // A claim finds this Worker without its entry, and the engine has to hear of the change before that.
      if (next.state === 'queued') void queues.of(record.name).addAgain(next)
    }
    return readMutableFields(next, reply)
  }
}
