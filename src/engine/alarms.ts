// When to claim again for what no write announces: a Worker that becomes due, or a rate that has room again.
import { after, LONGEST_STRETCH } from '../support/timers.js'
import { ASKER_KEPT, type Cap, type Caps } from './caps.js'
import type { Context } from './host.js'

/** This keeps an asker its rank, and makes up for news of a free place that was lost. */
const ASK_AGAIN_AFTER = ASKER_KEPT / 2.5

/** The room under a rate may be kept for an asker, who is about to take it. */
const SOONEST_FOR_RATE = 10

/** Calls `host.workAvailable` for each job at the earliest time that has been set for it. */
export class Alarms {
  readonly #context: Context
  readonly #alarms = new Map<string, { time: number; cancel(): void }>()
  /** The jobs whose alarm takes account of their rate. Until it rings, asking the store again would give the same time. */
  readonly #awaitingRate = new Set<string>()

  constructor(context: Context) {
    this.#context = context
  }

  at(time: number, name: string): void {
    const earlier = this.#alarms.get(name)
    const earliest = Math.min(time, earlier?.time ?? Infinity)
    const ring = (): void => {
      this.#alarms.delete(name)
      this.#awaitingRate.delete(name)
      if (Date.now() < earliest) this.at(earliest, name)
      else this.#context.host.workAvailable(name)
    }
    earlier?.cancel()
    this.#alarms.set(name, {
      time: earliest,
      cancel: after(Math.min(earliest - Date.now(), LONGEST_STRETCH), ring),
    })
  }

  afterRefusal(cap: Cap, name: string, caps: Caps | undefined, isAsker = false): void {
    const { store, pending, closing } = this.#context
    const ringIn = (delay: number): void => this.at(Date.now() + delay, name)
    if (cap !== 'rate' || isAsker) ringIn(ASK_AGAIN_AFTER)
    if (cap !== 'rate' || closing || this.#awaitingRate.has(name)) return
    this.#awaitingRate.add(name)
    pending.add(store.places(name)).then(
      ({ begun, rateFreesIn }) => {
        const { limit = 0, per = Infinity } = caps?.rate ?? {}
        // Room may have come since the refusal, and `rateFreesIn` is then the time until there is more.
        // A deploy may have shortened `per` since the starts that are counted.
        ringIn(Math.max(begun < limit ? 0 : Math.min(rateFreesIn, per), SOONEST_FOR_RATE))
      },
      () => ringIn(ASK_AGAIN_AFTER),
    )
  }

  stop(): void {
    for (const { cancel } of this.#alarms.values()) cancel()
  }
}
