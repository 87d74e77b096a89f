// Redis has no schema to migrate. But 0.1.0 kept no index of scopes, so its Workers are added at the first query that needs them.
import { pagesOf, type Queries } from '../queries.js'
import { type Database, script, WRITING } from './commands.js'

/** For a script that gives out a seq. It calls this first, and sets `indexed` to its last seq. */
export const NOTE_UNINDEXED = `
local function noteUnindexed()
  local seq = call('GET', base .. 'seq')
  if seq and seq ~= call('GET', base .. 'indexed') then call('MSET', base .. 'unindexed', seq, base .. 'indexed', seq) end
end
`

/** ARGV: 'done' or '', then ids to index. Answers whether Workers may still be missing from the index. */
const indexScopes = script(`${WRITING}${NOTE_UNINDEXED}
writeEvenIfFull()
noteUnindexed()
for i = 2, #ARGV do
  local w = load(ARGV[i])
  if w then indexForFilters(w, {}, 'ZADD') end
end
flush()
if ARGV[1] == 'done' then call('DEL', base .. 'unindexed') end
return call('EXISTS', base .. 'unindexed')
`)

export async function indexOldScopes(database: Database, queries: Queries): Promise<void> {
  if (!(await indexScopes(database, ['']))) return
  for await (const records of pagesOf(queries, {})) {
    await indexScopes(database, ['', ...records.filter(({ scope }) => scope).map(({ id }) => id)])
  }
  await indexScopes(database, ['done'])
}
