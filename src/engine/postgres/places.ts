// Takes places under a job's caps. `Room` decides here, and Postgres grants them only if nobody has taken one meanwhile.
import { limited } from '../../support/pending-work.js'
import type { Asker, Places } from '../caps.js'
import { perJob } from './batching.js'
import type { Database } from './database.js'

/** What a write sends in order to take its places. With `per`, they count against the rate for that long. */
export interface Grant {
  grants: number
  per?: number
}

/** The other fields spare a statement to whoever is refused. */
interface Seen extends Places {
  grants: number
  askers: (Asker & { keptFor: number })[]
  anyDue: boolean | null
  nextAt: number | null
}

type Take<T> = (places: Seen) => Promise<T | 'outdated'>

export class PlaceKeeper {
  readonly #database: Database
  /** This process would otherwise outdate its own reads. */
  readonly #inTurn = perJob((name) =>
    limited(1, async (take: Take<unknown>) => {
      for (;;) {
        const answer = await take(await this.#read(name))
        if (answer !== 'outdated') return answer
      }
    }),
  )

  constructor(database: Database) {
    this.#database = database
  }

  async of(name: string): Promise<Places> {
    const { held, askers, begun, rateFreesIn } = await this.#read(name)
    return { held, askers: askers.map(({ keptFor: _, ...asker }) => asker), begun, rateFreesIn }
  }

  take<T>(name: string, take: Take<T>): Promise<T> {
    this.#database.news.capped.add(name)
    return this.#inTurn(name)(take) as Promise<T>
  }

  async #read(name: string): Promise<Seen> {
    type Raw = Omit<Seen, 'held'> & { held: [string, number][] }
    const raw = await this.#database.txOrPool.call<Raw>('read_places', { name, now: Date.now() })
    return { ...raw, held: new Map(raw.held) }
  }
}
