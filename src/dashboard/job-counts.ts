import type { BlockedJob, StateCounts } from '../../views/dashboard/models.js'
import type { Core } from '../core/core.js'
import { queuedWithoutRunner } from '../core/no-runner-warning.js'
import type { Count, RunnerInfo } from '../engine/queries.js'

/** The jobs, their Workers and their runners at one moment. Without a name, a method covers every job. */
export interface JobCounts {
  names: string[]
  runners: RunnerInfo[]
  byState(name?: string): StateCounts
  /** How many of the queued are waiting for a sent value. */
  waiting(name: string): number
  blocked(name?: string): Promise<BlockedJob[]>
  withoutRunner(name?: string): Count[]
}

const only = (counts: Count[], name: string | undefined): Count[] =>
  name === undefined ? counts : counts.filter((count) => count.name === name)

export async function readJobCounts({ engine, queue }: Core): Promise<JobCounts> {
  const [counts, runners] = await Promise.all([engine.queries.counts(), engine.queries.runners()])
  const names = new Set([...counts.map(({ name }) => name), ...runners.flatMap(({ jobs }) => jobs)])
  return {
    names: [...names].sort(),
    runners,
    byState(name) {
      const byState = { queued: 0, running: 0, succeeded: 0, failed: 0, cancelled: 0 }
      for (const { state, count } of only(counts, name)) byState[state] += count
      return byState
    },
    waiting: (name) => only(counts, name).reduce((sum, { waiting = 0 }) => sum + waiting, 0),
    blocked: (name) => queue.blockedJobs(only(counts, name), runners),
    withoutRunner: (name) => queuedWithoutRunner(only(counts, name), runners),
  }
}
