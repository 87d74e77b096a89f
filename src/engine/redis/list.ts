// Pages of the Workers that match a filter.
import { type Filter, type ListPage, type ListQuery, statesIn } from '../queries.js'
import { type Database, READING, script } from './commands.js'
import type { Reads } from './reads.js'
import { escapeName, type RawRecord, readExtras, readHead } from './schema.js'

/** A longer list takes several commands. */
const PAGE = 200

/**
 * ARGV: job or '', the states, the cursor, the limit, the data as record() takes it or '', and the index to
 * use in place of the states', if any: 'scope' or 'tag', and which. Merges the newest of each job's index.
 * The page ends early when the reply is full.
 */
const newestInIndex = script(`${READING}
local limit, found = tonumber(ARGV[4]), {}
for _, job in ipairs(ARGV[1] == '' and call('HKEYS', base .. 'jobs') or { ARGV[1] }) do
  local keys = {}
  if ARGV[6] then keys[1] = base .. ARGV[6] .. ':' .. job .. ':' .. ARGV[7] end
  for state in string.gmatch(ARGV[6] and '' or ARGV[2], '%a+') do keys[#keys + 1] = stateKey(job, state) end
  for _, key in ipairs(keys) do
    local oldest = found[limit + 1] and found[limit + 1].seq or 0
    local rows = call('ZREVRANGEBYSCORE', key, '(' .. ARGV[3], oldest, 'WITHSCORES', 'LIMIT', 0, limit + 1)
    for i = 1, #rows, 2 do found[#found + 1] = { id = rows[i], seq = tonumber(rows[i + 1]) } end
    if #rows > 0 then table.sort(found, function(a, b) return a.seq > b.seq end) end
    for i = #found, limit + 2, -1 do found[i] = nil end
  end
end
local records, cursors, taken = {}, {}, 0
while taken < math.min(limit, #found) and room > 0 do
  taken = taken + 1
  local raw = record(found[taken].id, ARGV[5] ~= '' and ARGV[5])
  if raw then records[#records + 1], cursors[#cursors + 1] = raw, whole(found[taken].seq) end
end
return { records, #found > taken and whole(found[taken].seq), cursors }
`)

type RawPage = [records: RawRecord[], next: Buffer | null, cursors: Buffer[]]

function matches({ state, scope, tag }: Filter, [head, , , extras]: Extract<RawRecord, unknown[]>): boolean {
  const record = readHead(head)
  return (
    statesIn({ state }).includes(record.state) &&
    record.scope === (scope ?? record.scope) &&
    (!tag || readExtras(extras).tags.includes(tag))
  )
}

export async function list(database: Database, reads: Reads, query: ListQuery): Promise<ListPage> {
  const { name = '', state, scope, tag, limit, cursor, brief, maxResultBytes } = query
  const index = scope ? ['scope', scope] : tag ? ['tag', escapeName(tag)] : []
  // The script walks one index. What the filter says beyond that is checked here.
  const checksHere = scope === '' || [state, scope, tag].filter(Boolean).length > 1
  const data = brief ? 'none' : maxResultBytes === undefined ? '' : 'result'
  const page: ListPage = { records: [], cursor, cursors: [] }
  let room = maxResultBytes ?? Infinity
  const isFull = (): boolean => page.records.length >= limit || (room <= 0 && page.records.length > 0)
  do {
    const count = checksHere ? PAGE : Math.min(limit - page.records.length, PAGE)
    const args = [escapeName(name), statesIn(query).join(), page.cursor ?? '+inf', count, data, ...index]
    const [raws, next, cursors] = await newestInIndex<RawPage>(database, args, 'bytes')
    for (const [place, raw] of raws.entries()) {
      if (checksHere && Array.isArray(raw) && !matches(query, raw)) continue
      if (isFull()) return { ...page, cursor: page.cursors.at(-1) }
      const record = await reads.read(raw)
      if (!record) continue
      page.records.push(record)
      page.cursors.push(String(cursors[place]))
      room -= record.result?.byteLength ?? 0
    }
    page.cursor = next?.toString()
  } while (page.cursor && (checksHere || !isFull()))
  return page
}
