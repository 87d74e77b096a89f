// Takes places under a job's caps. `Room` decides here, and Postgres grants them only if nobody has taken one meanwhile.
import { limited } from '../../support/pending-work.js'
import type { Places } from '../caps.js'
import { perJob } from './batching.js'
import type { Database } from './database.js'

/** What a write sends in order to take its places. With `per`, they count against the rate for that long. */
export interface Grant {
  grants: number
  per?: number
}

type Take<T> = (places: Places, grants: number) => Promise<T | 'outdated'>

export class PlaceKeeper {
  readonly #database: Database
  /** This process would otherwise outdate its own reads. */
  readonly #inTurn = perJob((name) =>
    limited(1, async (take: Take<unknown>) => {
      for (;;) {
        const { grants, ...places } = await this.#read(name)
        const answer = await take(places, grants)
        if (answer !== 'outdated') return answer
      }
    }),
  )

  constructor(database: Database) {
    this.#database = database
  }

  async of(name: string): Promise<Places> {
    const { grants: _, ...places } = await this.#read(name)
    return places
  }

  take<T>(name: string, take: Take<T>): Promise<T> {
    this.#database.news.capped.add(name)
    return this.#inTurn(name)(take) as Promise<T>
  }

  async #read(name: string): Promise<Places & Grant> {
    type Raw = Omit<Places, 'held'> & Grant & { held: [string, number][] }
    const raw = await this.#database.txOrPool.call<Raw>('read_places', { name })
    return { ...raw, held: new Map(raw.held) }
  }
}
