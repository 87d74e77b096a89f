// Reads of particular Workers. Those of one turn of the event loop are one statement.

import { batchedRead } from '../batching.js'
import { type LatestRuns, runsOf, type Step } from '../record.js'
import { RecordCache } from '../record-cache.js'
import type { Store } from '../store.js'
import { BATCH, type RawRecord, toRecord } from './commands.js'
import type { Database } from './database.js'

interface Found {
  /** The runs are those that the stamp was given with. */
  same?: true
  stamp?: string | null
  latest?: RawRecord | null
  earlier?: RawRecord | null
}

const STEP = 'name, value, stored_at as "storedAt"'

const toRuns = ({ latest, earlier }: Found): LatestRuns =>
  runsOf(latest ? toRecord(latest) : undefined, earlier ? toRecord(earlier) : undefined)

export function reads(database: Database): Pick<Store, 'get' | 'find' | 'step' | 'lastSteps' | 'revisions'> {
  // It is never stale, as each read sends its entry's stamp for Postgres to compare. So a hit has no page in its answer.
  const cache = new RecordCache<string>()

  const inBatch = batchedRead({ ...BATCH, atOnce: 2 }, async (names) => {
    const known = names.map((name) => cache.get(name))
    const items = names.map((name, index) => ({ ...JSON.parse(name), stamp: known[index]?.tag }))
    const answers = await database.pool.call<Found[]>('read_workers', { items })
    return names.map((name, index) => {
      const answer = answers[index] as Found
      const found = (answer.same && known[index]?.found) || toRuns(answer)
      if (answer.stamp) cache.set(name, found, answer.stamp)
      else if (!answer.same) cache.delete(name)
      return found
    })
  })

  /** What the app's transaction sees may be rolled back, and so is not remembered. */
  const read = (item: { id: string } | { key: string; family?: string }): Promise<LatestRuns> =>
    database.tx?.call<[Found]>('read_workers', { items: [item] }).then(([found]) => toRuns(found)) ??
    inBatch(JSON.stringify(item))

  return {
    get: async (id) => (await read({ id })).latest,
    find: (key, family) => read({ key, family: family || undefined }),

    async step(id, name) {
      const query = `select ${STEP} from our.steps where worker = :id and digest = sha256(convert_to(:name, 'UTF8'))`
      return (await database.pool.rows<Step>(query, { id, name }))[0]
    },

    async lastSteps(id, limit) {
      const rows = await database.pool.rows<Step & { count: number }>(
        `select ${STEP}, count(*) over () from our.steps where worker = :id order by seq desc limit :limit::bigint`,
        { id, limit },
      )
      return { steps: rows.map(({ count: _, ...step }) => step).reverse(), count: rows[0]?.count ?? 0 }
    },

    async revisions(ids) {
      const rows = await database.pool.rows<{ id: string; rev: number }>(
        "select id, brief -> 'rev' as rev from our.runs where id = any(array(select jsonb_array_elements_text(@ids)))",
        { ids },
      )
      return new Map(rows.map(({ id, rev }) => [id, rev]))
    },
  }
}
