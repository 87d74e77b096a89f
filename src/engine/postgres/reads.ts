// Reads of particular Workers. Those of one turn of the event loop are one statement.
import type { LatestRuns, Step } from '../record.js'
import { RecordCache } from '../record-cache.js'
import type { Store } from '../store.js'
import { batched } from './batching.js'
import { type Commands, type RawRecord, toRecord } from './commands.js'
import type { Database } from './database.js'

type Read = { id: string } | { key: string; family?: string }

interface Found {
  /** The runs are those that the stamp was given with. */
  same?: true
  stamp?: string | null
  latest?: RawRecord | null
  earlier?: RawRecord | null
}

const STEP = 'name, value, stored_at as "storedAt"'

function toRuns({ latest: rawLatest, earlier }: Found): LatestRuns {
  const latest = rawLatest ? toRecord(rawLatest) : undefined
  return {
    latest,
    lastSuccess: latest?.state === 'succeeded' ? latest : earlier ? toRecord(earlier) : undefined,
  }
}

export function reads(database: Database): Pick<Store, 'get' | 'find' | 'step' | 'lastSteps' | 'revisions'> {
  // It is never stale, as each read sends its entry's stamp for Postgres to compare. So a hit has no page in its answer.
  const cache = new RecordCache<string>()

  async function load(commands: Commands, asked: Read[]): Promise<LatestRuns[]> {
    const names = asked.map((read) => ('id' in read ? ` ${read.id}` : `${read.key} ${read.family ?? ''}`))
    const distinct = [...new Map(names.map((name, index) => [name, asked[index]]))]
    const known = distinct.map(([name]) => (commands === database.pool ? cache.get(name) : undefined))
    const items = distinct.map(([, read], index) => ({ ...read, stamp: known[index]?.tag }))
    const answers = await commands.call<Found[]>('read_workers', { items })
    const runs = new Map<string, LatestRuns>()
    for (const [index, [name]] of distinct.entries()) {
      const answer = answers[index] as Found
      const found = (answer.same && known[index]?.found) || toRuns(answer)
      if (answer.stamp && commands === database.pool) cache.set(name, found, answer.stamp)
      else if (!answer.same) cache.delete(name)
      runs.set(name, found)
    }
    return names.map((name) => runs.get(name) as LatestRuns)
  }

  const inBatch = batched((asked: Read[]) => load(database.pool, asked), 2)
  const read = (one: Read): Promise<LatestRuns> =>
    database.tx ? load(database.tx, [one]).then(([runs]) => runs as LatestRuns) : inBatch(one)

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
