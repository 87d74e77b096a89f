// Which cap keeps an attempt from beginning. Redis and Postgres have to decide this on the server, and follow `Room` there.

/** Each holds for one job, across processes. One that does not apply is left out, and is never `Infinity`. */
export interface Caps {
  maxRunning?: number
  maxRunningPerScope?: number
  rate?: { limit: number; per: number }
}

export type Cap = keyof Caps

/** An asker that has not asked again for this long has lost its process, or has no slot there. */
export const ASKER_KEPT = 2500

/** A Worker that was refused a place by `Change.caps`, and whose process will ask again. */
export interface Asker {
  id: string
  scope: string
  /** Its attempt is back from a wait, and so is not a new one. */
  returning: boolean
}

/** What one job's caps are checked against. */
export interface Places {
  /** For each scope that has any: its Workers that are running and not `waiting`. */
  held: Map<string, number>
  /** The returning ones first, and otherwise in the order of their first refusal. */
  askers: Asker[]
  /** The attempts that began under a `rate` less than its `per` ago. */
  begun: number
  /** The milliseconds until the earliest of those no longer counts, or 0 if there is none. */
  rateFreesIn: number
}

/** The places that are left for one asker, or for a claim from the queue, once those ahead of it have theirs. */
export class Room {
  readonly #caps: Caps
  readonly #held: Map<string, number>
  #running = 0
  #begun: number

  constructor({ held, askers, begun }: Places, caps: Caps, asker?: Asker) {
    this.#caps = caps
    this.#held = new Map(held)
    this.#begun = begun
    for (const count of held.values()) this.#running += count
    for (const { id, scope, returning } of askers) {
      if (id === asker?.id || (asker?.returning && !returning)) break
      if (!this.refusal(scope, returning)) this.take(scope, returning)
    }
  }

  /** How many more attempts may begin, if their scopes have room. */
  get left(): number {
    const { maxRunning = Infinity, rate } = this.#caps
    return Math.max(Math.min(maxRunning - this.#running, (rate?.limit ?? Infinity) - this.#begun), 0)
  }

  /** The scopes that have no room. */
  get fullScopes(): string[] {
    return [...this.#held.keys()].filter((scope) => this.leftIn(scope) === 0)
  }

  leftIn(scope: string): number {
    return Math.max((this.#caps.maxRunningPerScope ?? Infinity) - (this.#held.get(scope) ?? 0), 0)
  }

  /** Without a scope, it looks at the caps on the whole job. */
  refusal(scope?: string, returning = false): Cap | undefined {
    const { maxRunning = Infinity, rate } = this.#caps
    if (scope !== undefined && this.leftIn(scope) === 0) return 'maxRunningPerScope'
    if (this.#running >= maxRunning) return 'maxRunning'
    return !returning && rate && this.#begun >= rate.limit ? 'rate' : undefined
  }

  take(scope: string, returning = false): void {
    this.#held.set(scope, (this.#held.get(scope) ?? 0) + 1)
    this.#running++
    if (!returning) this.#begun++
  }
}
