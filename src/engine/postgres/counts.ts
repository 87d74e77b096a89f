// The figures for the dashboard and the metrics. Counts and history are sums over the rows of every connection.
import type { Places } from '../caps.js'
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

export async function places(commands: Commands, name: string): Promise<Places> {
  const raw = await commands.call<Omit<Places, 'held'> & { held: object }>('read_places', { name })
  return { ...raw, held: new Map(Object.entries(raw.held)) }
}

export const history = (commands: Commands, query: HistoryQuery): Promise<Bucket[]> =>
  commands.rows(
    `select minute - minute % :step::bigint as at, sum(succeeded) as succeeded, sum(failed) as failed,
      sum(cancelled) as cancelled, sum(total_time) as "totalTime", max(longest_time) as "longestTime"
    from our.history where minute >= :since::numeric::bigint and name = coalesce(:name, name) group by 1 order by 1`,
    query,
  )
