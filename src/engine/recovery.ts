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
export class Recovery {
  readonly #context: Context
  readonly #heartbeat: Heartbeat
  readonly #transitions: Transitions
  readonly #submissions: Submissions
  /** Whether a queued submission may have lost its process. One may have before this process began. */
  #mayHaveOrphans = true
  /** What the last complete look saw. `at` is on the monotonic clock. */
  #last = { at: -Infinity, outages: 0 }
  #known = new Set<string>()

  constructor(context: Context, heartbeat: Heartbeat, transitions: Transitions, submissions: Submissions) {
    this.#context = context
    this.#heartbeat = heartbeat
    this.#transitions = transitions
    this.#submissions = submissions
  }

  async check({ runners, now, idle, wasMissing }: Pulse): Promise<void> {
    const { store, runner } = this.#context
    const { outages } = this.#heartbeat
    const { tokens } = this.#transitions
    const gone = runners.filter(
      (sign) => sign.id !== runner && (sign.dead || this.#heartbeat.isFrozen(sign, now)),
    )
    await Promise.all(gone.map((sign) => store.evict(sign)))
    const present = new Set(runners.filter((sign) => !gone.includes(sign)).map(({ id }) => id))
    const anyLeft = gone.length > 0 || [...this.#known].some((id) => !present.has(id))
    this.#mayHaveOrphans ||= anyLeft || wasMissing
    const at = performance.now()
    const isTime = at - this.#last.at >= LOOK_EVERY && (!idle || tokens.size > 0)

    if (anyLeft || isTime || outages !== this.#last.outages) {
      // Those that are no longer stored were cancelled, reset or recovered, and will save no outcome.
      const ended = new Set(tokens)
      this.#last.at = -Infinity
      for await (const running of pagesOf(store, { state: 'running' })) {
        for (const { token } of running) ended.delete(token as string)
        await this.#releaseUnknown(running.filter((record) => record.runner === runner))
        await this.#recover(
          running.filter((record) => !present.has(record.runner as string)),
          gone,
        )
      }
      for (const token of ended) tokens.delete(token)
      this.#last = { at, outages }
    }
    this.#known = present
    if (this.#mayHaveOrphans) await this.#submissions.failOrphans((id) => present.has(id as string))
    this.#mayHaveOrphans = false
  }

  /** Attempts whose outcome could not be saved go back to the queue, as after a crash. */
  async leave(): Promise<void> {
    const { store, runner } = this.#context
    await store.evict({ id: runner })
    if (this.#transitions.hasSubmitted) await this.#submissions.failOrphans((id) => id !== runner)
    if (this.#transitions.tokens.size === 0 && this.#heartbeat.outages === 0) return
    for await (const running of pagesOf(store, { state: 'running' })) {
      const own = running.filter((record) => record.runner === runner)
      await Promise.all(own.map((record) => this.#requeue(record, 'crash')))
    }
  }

  /** For a Worker of ours whose token we lack, either the reply to a claim was lost, or the database lost an outcome. */
  async #releaseUnknown(own: WorkerRecord[]): Promise<void> {
    const { tokens, claims } = this.#transitions
    await Promise.allSettled(claims)
    const unknown = own.filter(({ token }) => !tokens.has(token as string))
    await Promise.all(unknown.map((record) => this.#requeue(record, 'released')))
  }

  /** All are written together, as a recovered job begins at once and may crash this process too. */
  async #recover(orphans: WorkerRecord[], evicted: RunnerSign[]): Promise<void> {
    const requeued = await Promise.all(orphans.map((record) => this.#requeue(record, 'crash')))
    const runners = orphans.filter((_, index) => requeued[index]).map(({ runner }) => runner)
    for (const runner of new Set(runners)) {
      const sign = evicted.find(({ id }) => id === runner)
      const cause = !sign ? 'dead or frozen' : sign.dead ? 'dead' : 'frozen'
      const about = { runner, runnerPid: sign?.pid, attempts: runners.filter((one) => one === runner).length }
      this.#context.host.logger.warn(about, `Recovering the jobs of a ${cause} runner`)
    }
  }

  async #requeue({ id, token }: WorkerRecord, cause: 'released' | 'crash'): Promise<boolean> {
    const record = await this.#context.store.get(id)
    if (!token || record?.token !== token) return false
    const orphaned = cause === 'crash'
    const now = Date.now()
    const patch = orphaned
      ? lifecycle.recovered(record, now)
      : lifecycle.withOutcome(record, { type: cause }, now)
    const expect = { token, recoveries: record.recoveries, key: record.key }
    return (await this.#transitions.apply({ record, patch, expect, orphaned })) !== undefined
  }
}
