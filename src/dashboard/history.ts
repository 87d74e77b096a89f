import { RANGES } from '../../views/dashboard/history.js'
import type { Range } from '../../views/dashboard/place.js'
import type { Bucket, Engine } from '../engine/engine.js'

const CHARTS_KEPT = 50

const NOTHING = { succeeded: 0, failed: 0, cancelled: 0, totalTime: 0, longestTime: 0 }

/** The buckets of the charts. Those that are over never change, so a refresh reads only the last two. */
export class History {
  readonly #engine: Engine
  readonly #past = new Map<string, Bucket[]>()

  constructor(engine: Engine) {
    this.#engine = engine
  }

  /** One bucket for each step, up to the one that `now` is in. */
  async read(range: Range, name: string | undefined, now: number): Promise<Bucket[]> {
    const { length, step } = RANGES[range]
    const end = now - (now % step) + step
    const start = end - length
    const recent = end - 2 * step
    const key = JSON.stringify([range, name, end])

    const past = this.#past.get(key)
    const read = await this.#engine.history({ since: past ? recent : start, step, name })
    if (!past) {
      if (this.#past.size >= CHARTS_KEPT) this.#past.clear()
      this.#past.set(
        key,
        read.filter(({ at }) => at < recent),
      )
    }

    const byTime = new Map([...(past ?? []), ...read].map((bucket) => [bucket.at, bucket]))
    return Array.from({ length: length / step }, (_, index) => {
      const at = start + index * step
      return byTime.get(at) ?? { at, ...NOTHING }
    })
  }
}
