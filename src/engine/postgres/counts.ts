// The figures for the dashboard and the metrics. Each is a sum over the rows of every connection.
import type { Bucket, Count, HistoryQuery } from '../queries.js'
import type { Commands } from './commands.js'

export async function counts(commands: Commands): Promise<Count[]> {
  const rows = await commands.rows<Count>(
    'select name, state, sum(count) as count, sum(waiting) as waiting from our.counts group by 1, 2 having sum(count) > 0',
  )
  return rows.map(({ waiting, ...count }) =>
    waiting && count.state === 'queued' ? { ...count, waiting } : count,
  )
}

export const history = (commands: Commands, query: HistoryQuery): Promise<Bucket[]> =>
  commands.rows(
    `select minute - minute % :step::bigint as at, sum(succeeded) as succeeded, sum(failed) as failed,
      sum(cancelled) as cancelled, sum(total_time) as "totalTime", max(longest_time) as "longestTime"
    from our.history where minute >= :since::numeric::bigint and name = coalesce(:name, name) group by 1 order by 1`,
    query,
  )
