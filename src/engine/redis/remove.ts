// Deletes Workers, and the large values that they have released.
import type { Store } from '../store.js'
import { type Database, script, WRITING } from './commands.js'
import type { Queues } from './queue.js'
import { unescapeName } from './schema.js'

/** Each batch is a script of its own, so that other work gets its turn in between. */
const WORKERS_AT_ONCE = 200
const VALUES_AT_ONCE = 32

/** `runAt` is set if the Worker had a queue entry. */
type Deleted = [id: string, job: string, runAt: string | null]

/** ARGV: the runner, and more. */
const DELETING = `${WRITING}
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
      leave(w, w[STATE])
      release(w)
      unstamp(w)
      grow(w[NAME], -w[SIZE])
      gone[#gone + 1] = { id, w[NAME], w[KIND] == 'defined' and w[STATE] == 'queued' and w[RUNAT] }
    end
  end
  flush()
  publishChanges(ARGV[1], ids)
  return gone
end
`

/** Further ARGV: a key, its family, and maybe an id. */
const removeRuns = script(`${DELETING}
if ARGV[4] then return delete(call('ZSCORE', base .. 'runs:' .. ARGV[2], ARGV[4]) and { ARGV[4] } or {}) end
local ids = {}
for _, key in ipairs(keysOf(ARGV[2], ARGV[3])) do
  for _, id in ipairs(call('ZRANGE', base .. 'runs:' .. key, 0, -1)) do ids[#ids + 1] = id end
end
return delete(ids)
`)

/** Further ARGV: the time. Also answers whether there may be more. Redis frees large values in the background. */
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

  async function withdrawEntries(gone: Deleted[]): Promise<string[]> {
    const withdraw = ([id, job, runAt]: Deleted) =>
      runAt && queues.of(unescapeName(job)).withdraw({ id, runAt: Number(runAt) })
    await Promise.all(gone.map(withdraw))
    return gone.map(([id]) => id)
  }

  return {
    remove: async ({ key, family, id }) =>
      withdrawEntries(
        await removeRuns(database, [runner, key, family ?? key, ...(id === undefined ? [] : [id])]),
      ),
    async sweep(now) {
      const [gone, more] = await sweep<[Deleted[], 1 | null]>(database, [runner, now])
      return { ids: await withdrawEntries(gone), more: more === 1 }
    },
  }
}
