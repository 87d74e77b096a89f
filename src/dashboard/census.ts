import type { Tally } from '../../views/dashboard/parts.js'
import type { Count, Engine, RunnerInfo } from '../engine/engine.js'
import { unclaimed } from '../jobs/unclaimed.js'

/** The jobs, their Workers and their runners at one moment. Without a name, a method covers every job. */
export interface Census {
  names: string[]
  runners: RunnerInfo[]
  tally(name?: string): Tally
  stuck(name?: string): Count[]
}

const only = (counts: Count[], name: string | undefined): Count[] =>
  name === undefined ? counts : counts.filter((count) => count.name === name)

export async function takeCensus(engine: Engine): Promise<Census> {
  const [counts, runners] = await Promise.all([engine.counts(), engine.runners()])
  const names = new Set([...counts.map(({ name }) => name), ...runners.flatMap(({ jobs }) => jobs)])
  return {
    names: [...names].sort(),
    runners,
    tally(name) {
      const tally = { queued: 0, running: 0, succeeded: 0, failed: 0, cancelled: 0 }
      for (const { state, count } of only(counts, name)) tally[state] += count
      return tally
    },
    stuck: (name) => unclaimed(only(counts, name), runners),
  }
}
