// How long a job usually takes, from its recent runs.

import type { Queries } from '../engine/queries.js'
import type { WorkerRecord } from '../engine/record.js'
import { isTimedWhole, workedTime } from '../engine/waits.js'
import { ShortLivedMap } from '../support/timers.js'

const RECENT_RUNS = 9
const HISTORY_USED = 24 * 60 * 60_000

/** However many pages ask, storage is read this often for a job. */
const REREAD_AFTER = 3000

export interface Estimate {
  /** The milliseconds that a run takes apart from its waits for sent values, if any has succeeded lately. */
  usual?: number
  /** How many of the job's Workers are running. */
  running: number
  /** When the newest of them began. */
  lastStartedAt?: number
}

const median = (values: number[]): number | undefined =>
  values.sort((a, b) => a - b)[Math.floor(values.length / 2)]

export class Estimates {
  readonly #queries: Queries
  readonly #known = new ShortLivedMap<Promise<Estimate>>(REREAD_AFTER)

  constructor(queries: Queries) {
    this.#queries = queries
  }

  /** It never rejects: a page can do without. */
  of(name: string): Promise<Estimate> {
    return this.#known.getOrMake(name, () => this.#read(name).catch((): Estimate => ({ running: 0 })))
  }

  /** A job's first success is worth reading at once. */
  succeeded({ name }: WorkerRecord): void {
    void this.#known.get(name)?.then(({ usual }) => usual === undefined && this.#known.delete(name))
  }

  async #read(name: string): Promise<Estimate> {
    const [{ records }, latest, counts] = await Promise.all([
      this.#queries.list({ name, state: 'succeeded', limit: RECENT_RUNS, brief: true }),
      this.#queries.list({ name, state: 'running', limit: 1, brief: true }),
      this.#queries.counts(),
    ])
    const times = records.filter(isTimedWhole).map((run) => workedTime(run, Number(run.finishedAt)))
    const running = counts.find((count) => count.name === name && count.state === 'running')?.count ?? 0
    const usual = median(times) ?? (await this.#fromHistory(name))
    return { usual, running, lastStartedAt: latest.records[0]?.startedAt ?? undefined }
  }

  /** Runs with a short `ttl` are soon deleted. History has their times, but mixed with those of failures. */
  async #fromHistory(name: string): Promise<number | undefined> {
    const minutes = await this.#queries.history({ since: Date.now() - HISTORY_USED, step: 60_000, name })
    const clean = minutes.filter(({ succeeded, failed }) => succeeded > 0 && failed === 0).slice(-RECENT_RUNS)
    return median(clean.map(({ totalTime, succeeded }) => totalTime / succeeded))
  }
}
