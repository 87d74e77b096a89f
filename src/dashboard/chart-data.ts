import { RANGES } from '../../views/dashboard/history-charts.js'
import type { TimeRange } from '../../views/dashboard/links.js'
import type { Engine } from '../engine/engine.js'
import type { Bucket } from '../engine/queries.js'

const CHARTS_KEPT = 50

const NOTHING = { succeeded: 0, failed: 0, cancelled: 0, totalTime: 0, longestTime: 0 }

/** Gives one bucket for each step, up to the current one. Those that are over never change, so a refresh reads only the last two. */
export function chartReader({
  queries,
}: Engine): (range: TimeRange, name: string | undefined) => Promise<Bucket[]> {
  const kept = new Map<string, Bucket[]>()

  return async (range, name) => {
    const now = Date.now()
    const { length, step } = RANGES[range]
    const end = now - (now % step) + step
    const start = end - length
    const recent = end - 2 * step
    const key = JSON.stringify([range, name, end])

    const past = kept.get(key)
    const read = await queries.history({ since: past ? recent : start, step, name })
    if (!past) {
      if (kept.size >= CHARTS_KEPT) kept.clear()
      kept.set(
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
