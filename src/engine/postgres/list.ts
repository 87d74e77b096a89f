import { type ListPage, type ListQuery, statesIn } from '../queries.js'
import { type Commands, type RawRecord, toRecord } from './commands.js'

/** The newest Workers of the group `g` that match. Each filter walks an index in the order of `seq`. */
function newestOf({ scope, tag }: ListQuery): string {
  const hasTag = tag === undefined ? '' : "and record -> 'tags' ? :tag"
  if (scope)
    return `select id, seq from our.workers
      where scope || ' ' || state || ' ' || name = :scope || ' ' || g.state || ' ' || g.name ${hasTag}`
  const isPublic = scope === '' ? "and scope = ''" : ''
  if (tag === undefined)
    return `select id, seq from our.workers where name = g.name and state = g.state ${isPublic}`
  return `select worker as id, seq from our.tagged t where tag = :tag and name = g.name
    and (select @states ? state ${isPublic} from our.workers where id = t.worker)`
}

/** Merges the newest of each job, or of each job and state, so that few indexes serve every filter. */
export async function list(commands: Commands, query: ListQuery): Promise<ListPage> {
  const { name, scope, tag, limit, cursor = Number.MAX_SAFE_INTEGER, brief, maxResultBytes } = query
  const record = brief ? 'brief' : maxResultBytes === undefined ? 'whole' : "whole - 'input'"
  const group = tag !== undefined && !scope ? 'name' : 'name, state'
  // One row more than the page shows whether there is another. Such a row has no record.
  const rows = await commands.rows<{ seq: number; record: RawRecord | null }>(
    `select seq, (select ${record} from our.runs where id = page.id and place <= :limit::numeric and not too_much) as record from (
      select id, seq, row_number() over newest as place,
        coalesce(sum(size) over newest - size >= :maxResultBytes::numeric and row_number() over newest > 1, false) as too_much
      from (
        select id, seq, (select coalesce(length(result), 0) from our.workers where id = w.id) as size from (
          select w.* from (
            select ${group} from our.counts where @states ? state and name = coalesce(:name, name) group by ${group} having sum(count) > 0
          ) g, lateral (${newestOf(query)} and seq < :cursor::bigint order by seq desc limit :more::bigint) w
          order by seq desc limit :more::bigint
        ) w
      ) sized window newest as (order by seq desc)
    ) page order by seq desc`,
    { name, scope, tag, limit, more: limit + 1, cursor, maxResultBytes, states: statesIn(query) },
  )
  const page = rows.filter((row) => row.record)
  const cursors = page.map(({ seq }) => String(seq))
  return {
    records: page.map((row) => toRecord({ input: '', ...row.record } as RawRecord)),
    cursor: rows.length > page.length ? cursors.at(-1) : undefined,
    cursors,
  }
}
