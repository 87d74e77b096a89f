// Changes a Worker if it is still as expected, and keeps the indexes in step.

import { batched } from '../batching.js'
import type { Cap } from '../caps.js'
import { bucketOf } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Change, Store } from '../store.js'
import { BATCH, type Database, script } from './commands.js'
import { HISTORY } from './counts.js'
import { noMemory } from './insert.js'
import { LINES } from './lines.js'
import { ROOM } from './places.js'
import type { Queues } from './queue.js'
import { escapeName, MUTABLE_FIELDS, readMutableFields, writeExtras, writePatch } from './schema.js'

/** A full Redis still takes every change but a result or a step that is larger than this, so that the queue can drain. */
const SMALL_VALUE = 1024

/**
 * ARGV: the runner, the time, a list of changes, and their values end to end. Answers the news, and for each change nil
 * if it is not as expected, a limit, a cap or 'noMemory' if it is refused, and otherwise the fields that the writer may not know.
 */
const updateAll = script(`${LINES}${ROOM}${HISTORY}
local function isAsExpected(w, c)
  for i = 1, #c.expect, 2 do
    if w[LINE[c.expect[i]]] ~= c.expect[i + 1] then return false end
  end
  return not c.orphaned or call('HEXISTS', base .. 'runners', w[RUNNER]) == 0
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

local function move(former, w)
  local isNewState = w[STATE] ~= former[STATE]
  if not isNewState and w[RUNAT] == former[RUNAT] and w[BACKGROUND] == former[BACKGROUND] and w[WAITING] == former[WAITING] then
    return
  end
  leave(former)
  enter(w)
  if w[STATE] == 'running' then
    if isNewState then index('HDEL', askersKey(w[NAME]), w[ID]) end
    if w[WAITING] ~= '' and former[WAITING] == '' then freePlace(w) end
  elseif isNewState then freePlace(w) end
  if w[STATE] == 'queued' then
    call('DEL', fullKey(w))
    newsOf(w[NAME]).queued = true
  end
end

local function apply(w, c, value)
  local former = { unpack(w) }
  local state, keepUntil, key = w[STATE], w[KEEPUNTIL], w[KEY]
  for i = 1, #c.patch, 2 do w[LINE[c.patch[i]]] = c.patch[i + 1] end
  if not c.quiet then w[REV] = whole(w[REV] + 1) end
  if (c.step or c.retireBy) and saveValue(w, c.step, value) == 1 then
    w[SIZE] = whole(w[SIZE] + #value)
    grow(w[NAME], #value)
  end
  save(w)

  if c.extras then saveExtras(w, c.extras, key) end
  if c.keep then call('HSET', base .. 'large:' .. c.keep, 'kind', 'kept') end
  if c.adopt then adopt(w, c.adopt, 'kept') end
  if c.release then release(w, c.release) end
  if c.retireBy then succeed(w, c.retireBy) end
  move(former, w)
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
  if noMemory and #value > ${SMALL_VALUE} then return 'noMemory' end
  local cap = c.caps and askForPlace(w, c.caps, w[ID] .. ' ' .. w[ATTEMPT])
  if cap then return cap end
  apply(w, c, value)
  if not c.quiet then changed[#changed + 1] = c.id end
  return table.concat(w, '\\n', 1, ${MUTABLE_FIELDS}) .. '\\n' .. table.concat(w, '\\n', BACKGROUND)
end

local read = 0
for i, c in ipairs(cjson.decode(ARGV[3])) do
  answers[i] = update(c, string.sub(ARGV[4], read + 1, read + c.size))
  read = read + c.size
end
local news = settle()
saveHistory()
if #changed > 0 then noteTime(ARGV[2]) end
publish('changed', ARGV[1], changed)
return { news, answers }
`)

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
    storedSize: change.storedSize === Infinity ? undefined : change.storedSize,
    caps: change.caps,
    step: step && { name: escapeName(step.name), storedAt: String(step.storedAt) },
    keep: change.keep,
    adopt: change.adopt,
    release: change.release?.join(),
    retireBy: retireBy?.toString(),
    minute: bucket?.at.toString(),
    sums: bucket && [bucket.succeeded, bucket.failed, bucket.cancelled, bucket.totalTime, bucket.longestTime],
  })
}

/** The record changes first, and its queue entry second. */
export function updater(database: Database, queues: Queues): Store['update'] {
  const send = batched(BATCH, async (all: { json: string; value: Uint8Array | null | undefined }[]) => {
    const values = Buffer.concat(all.flatMap(({ value }) => value ?? []))
    const changes = `[${all.map(({ json }) => json)}]`
    const args = [database.host.runner, Date.now(), changes, values]
    const [news, replies] = await updateAll<[string | null, (string | null)[]]>(database, args)
    const following = queues.follow(news)
    return replies.map((reply) => ({ reply, following }))
  })

  return async (change) => {
    const { record, patch, step } = change
    const next = Object.assign({ ...record }, patch)
    const value = step ? Buffer.from(step.value) : patch.result
    const size = value?.byteLength ?? 0
    const json = describe(change, next, size)
    const { reply, following } = await send({ json, value }, json.length + size)
    if (reply === 'noMemory') throw noMemory()
    if (!reply?.includes('\n')) return (reply as 'storedSize' | Cap | null) ?? undefined
    // A claim finds a queued Worker without its entry, and the engine has to hear of the change before that.
    if (record.state === 'queued' && next.finishedAt) await following
    return readMutableFields(next, reply)
  }
}
