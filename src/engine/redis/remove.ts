// Deletes Workers, and the large values that they have released.
import type { Store } from '../store.js'
import { type Database, script } from './commands.js'
import { LINES } from './lines.js'
import type { Queues } from './queue.js'

/** Each batch is a script of its own, so that other work gets its turn in between. */
const WORKERS_AT_ONCE = 200
const VALUES_AT_ONCE = 32

type Deleted = [ids: string[], news: string | null]

/** ARGV: the runner, the time, and more. */
const DELETING = `${LINES}
local function delete(ids)
  local gone = {}
  for _, id in ipairs(ids) do
    local w, extras = load(id), decodeExtras(call('HGET', base .. 'data:' .. id, 'extras'))
    call('UNLINK', base .. 'worker:' .. id, base .. 'data:' .. id, base .. 'steps:' .. id)
    index('ZREM', base .. 'expiry', id)
    if w then
      indexForFilters(w, extras, 'ZREM')
      removeRun(w[KEY], id, extras.family)
      call('ZREM', base .. 'good:' .. w[KEY], id)
      index('ZREM', activeKey(w), id)
      leave(w)
      if isActive(w[STATE]) then freePlace(w) end
      release(w)
      unstamp(w)
      grow(w[NAME], -w[SIZE])
      gone[#gone + 1] = id
    end
  end
  local news = settle()
  publish('changed', ARGV[1], ids)
  return { gone, news }
end
`

/** Further ARGV: a key, its family, and maybe an id. */
const removeRuns = script(`${DELETING}
if ARGV[5] then return delete(call('ZSCORE', base .. 'runs:' .. ARGV[3], ARGV[5]) and { ARGV[5] } or {}) end
local ids = {}
for _, key in ipairs(keysOf(ARGV[3], ARGV[4])) do
  for _, id in ipairs(call('ZRANGE', base .. 'runs:' .. key, 0, -1)) do ids[#ids + 1] = id end
end
return delete(ids)
`)

/** Also answers whether there may be more. Redis frees large values in the background. */
const sweep = script(`${DELETING}
local values = call('ZRANGEBYSCORE', base .. 'released', '-inf', clock(), 'LIMIT', 0, ${VALUES_AT_ONCE})
for _, value in ipairs(values) do
  call('UNLINK', base .. 'large:' .. value, base .. 'chunks:' .. value, base .. 'ends:' .. value)
  call('ZREM', base .. 'released', value)
end
local ids = call('ZRANGEBYSCORE', base .. 'expiry', '-inf', ARGV[2], 'LIMIT', 0, ${WORKERS_AT_ONCE})
return { delete(ids), #ids == ${WORKERS_AT_ONCE} or #values == ${VALUES_AT_ONCE} }
`)

export function removals(database: Database, queues: Queues): Pick<Store, 'remove' | 'sweep'> {
  const { runner } = database.host

  async function withdrawEntries([ids, news]: Deleted): Promise<string[]> {
    await queues.follow(news)
    return ids
  }

  return {
    remove: async ({ key, family, id }) =>
      withdrawEntries(
        await removeRuns(database, [
          runner,
          Date.now(),
          key,
          family ?? key,
          ...(id === undefined ? [] : [id]),
        ]),
      ),
    async sweep(now) {
      const [gone, more] = await sweep<[Deleted, 1 | null]>(database, [runner, now])
      return { ids: await withdrawEntries(gone), more: more === 1 }
    },
  }
}
