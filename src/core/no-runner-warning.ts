import type { Engine } from '../engine/engine.js'
import type { Count, RunnerInfo } from '../engine/queries.js'
import type { Logger } from '../support/logger.js'
import { repeat } from '../support/timers.js'

const CHECK_EVERY = 5000

/** The queued Workers whose job no live runner has. */
export function queuedWithoutRunner(counts: Count[], runners: RunnerInfo[]): Count[] {
  const served = new Set(runners.flatMap((runner) => runner.jobs))
  return counts.filter(({ name, state }) => state === 'queued' && !served.has(name))
}

/** Warns once about such a job, at the second sighting: the first may be a runner that is restarting. */
export function warnOfJobsWithoutRunner(engine: Engine, logger: Logger): () => void {
  let sightings = new Map<string, number>()

  async function look(): Promise<void> {
    const { idle, queries } = engine
    const stuck = idle ? [] : queuedWithoutRunner(await queries.counts(), await queries.runners())
    sightings = new Map(stuck.map(({ name }) => [name, (sightings.get(name) ?? 0) + 1]))
    for (const { name, count } of stuck) {
      if (sightings.get(name) !== 2) continue
      logger.warn({ job: name, queued: count }, 'Workers are queued for a job that no running process runs')
    }
  }

  // The engine reports its own outages.
  return repeat(CHECK_EVERY, look, () => {})
}
