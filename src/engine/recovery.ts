import type { Heartbeat } from './heartbeat.js'
import type { Context } from './host.js'
import * as lifecycle from './lifecycle.js'
import { pagesOf } from './queries.js'
import type { WorkerRecord } from './record.js'
import type { Pulse, RunnerSign } from './store.js'
import type { Submissions } from './submissions.js'
import type { Transitions } from './transitions.js'

/** With no sign of trouble, the running Workers are still looked over this often. */
const LOOK_EVERY = 10_000

/** Removes dead and frozen runners, and queues again the Workers that are stored as running though nobody runs them. */
export function recovery(
  { store, host, runner }: Context,
  heartbeat: Heartbeat,
  transitions: Transitions,
  submissions: Submissions,
): { check(pulse: Pulse): Promise<void>; leave(): Promise<void> } {
  const { tokens, claims } = transitions
  /** Whether a queued submission may have lost its process. One may have before this process began. */
  let mayHaveOrphans = true
  /** What the last complete look saw. `at` is on the monotonic clock. */
  let last = { at: -Infinity, outages: 0 }
  let known = new Set<string>()

  async function check({ runners, now, idle, wasMissing }: Pulse): Promise<void> {
    const { outages } = heartbeat
    const gone = runners.filter((sign) => sign.id !== runner && (sign.dead || heartbeat.isFrozen(sign, now)))
    await Promise.all(gone.map((sign) => store.evict(sign)))
    const present = new Set(runners.filter((sign) => !gone.includes(sign)).map(({ id }) => id))
    const anyLeft = gone.length > 0 || [...known].some((id) => !present.has(id))
    mayHaveOrphans ||= anyLeft || wasMissing
    const at = performance.now()
    const isTime = at - last.at >= LOOK_EVERY && (!idle || tokens.size > 0)

    if (anyLeft || isTime || outages !== last.outages) {
      // Those that are no longer stored were cancelled, reset or recovered, and will save no outcome.
      const ended = new Set(tokens)
      last.at = -Infinity
      for await (const running of pagesOf(store, { state: 'running' })) {
        for (const { token } of running) ended.delete(token as string)
        await releaseUnknown(running.filter((record) => record.runner === runner))
        await recover(
          running.filter((record) => !present.has(record.runner as string)),
          gone,
        )
      }
      for (const token of ended) tokens.delete(token)
      last = { at, outages }
    }
    known = present
    if (mayHaveOrphans) await submissions.failOrphans((id) => present.has(id as string))
    mayHaveOrphans = false
  }

  /** Attempts whose outcome could not be saved go back to the queue, as after a crash. */
  async function leave(): Promise<void> {
    await store.evict({ id: runner })
    if (transitions.hasSubmitted) await submissions.failOrphans((id) => id !== runner)
    if (tokens.size === 0 && heartbeat.outages === 0) return
    for await (const running of pagesOf(store, { state: 'running' })) {
      const own = running.filter((record) => record.runner === runner)
      await Promise.all(own.map((record) => requeue(record, 'crash')))
    }
  }

  /** For a Worker of ours whose token we lack, either the reply to a claim was lost, or the database lost an outcome. */
  async function releaseUnknown(own: WorkerRecord[]): Promise<void> {
    await Promise.allSettled(claims)
    const unknown = own.filter(({ token }) => !tokens.has(token as string))
    await Promise.all(unknown.map((record) => requeue(record, 'released')))
  }

  /** All are written together, as a recovered job begins at once and may crash this process too. */
  async function recover(orphans: WorkerRecord[], evicted: RunnerSign[]): Promise<void> {
    const requeued = await Promise.all(orphans.map((record) => requeue(record, 'crash')))
    const runners = orphans.filter((_, index) => requeued[index]).map(({ runner }) => runner)
    for (const runner of new Set(runners)) {
      const sign = evicted.find(({ id }) => id === runner)
      const cause = !sign ? 'dead or frozen' : sign.dead ? 'dead' : 'frozen'
      const about = { runner, runnerPid: sign?.pid, attempts: runners.filter((one) => one === runner).length }
      host.logger.warn(about, `Recovering the jobs of a ${cause} runner`)
    }
  }

  async function requeue({ id, token }: WorkerRecord, cause: 'released' | 'crash'): Promise<boolean> {
    const record = await store.get(id)
    if (!token || record?.token !== token) return false
    const orphaned = cause === 'crash'
    const now = Date.now()
    const patch = orphaned
      ? lifecycle.recovered(record, now)
      : lifecycle.withOutcome(record, { type: cause }, now)
    const expect = { token, recoveries: record.recoveries, key: record.key }
    return (await transitions.apply({ record, patch, expect, orphaned })) !== undefined
  }

  return { check, leave }
}
