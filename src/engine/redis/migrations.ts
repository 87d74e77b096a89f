// Redis has no schema to migrate. But 0.1.0 kept no index of scopes, and 0.2.0 no lines, so their Workers are added
// by the first query or claim that needs them. Such a process may still be running beside this one.
import { pagesOf, type Queries } from '../queries.js'
import { type Database, script, WRITING } from './commands.js'

const LINED_AT_ONCE = 200

/** For a script that has `LINES`. `queued(id)` gives a Worker if it is queued and defined. */
export const LINE_UP_OLD = `
local function isInLine(w) return isScoreOf(w, call('ZSCORE', lineOf(w).key, memberOf(w))) end

local function oldestDue(job, queued)
  for _, count in ipairs({ 1, ${LINED_AT_ONCE} }) do
    local seqs = call('ZRANGEBYSCORE', placeKey(job), '-inf', ARGV[2], 'LIMIT', 0, count)
    for _, seq in ipairs(seqs) do
      local w = queued(call('ZRANGEBYSCORE', stateKey(job, 'queued'), seq, seq)[1] or '')
      if w then return w end
    end
    if #seqs == 0 then return end
  end
end

-- If the oldest Worker is in no line, others may not be either. Each call looks at some more, and gives whether it did.
local function lineUpOld(job, oldest, queued)
  local cursor = base .. 'unlined:' .. job
  local reached = call('GET', cursor)
  if oldest and not isInLine(oldest) then lineUp(oldest) elseif not reached then return false end
  local rows = call('ZRANGEBYSCORE', stateKey(job, 'queued'), '(' .. (reached or 0), '+inf', 'WITHSCORES', 'LIMIT', 0, ${LINED_AT_ONCE})
  for i = 1, #rows, 2 do
    local w = queued(rows[i])
    if w then lineUp(w) end
  end
  if #rows == ${2 * LINED_AT_ONCE} then call('SET', cursor, rows[#rows]) else call('DEL', cursor) end
  return true
end
`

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
