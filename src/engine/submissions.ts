// A submission's body is in the memory of the process that took it, so no other can run it. `lifecycle.ts` fails
// one whose attempt is lost. These are the rules for one that is queued, and for its cookies.
import type { Context } from './host.js'
import { interrupted, withCookies } from './lifecycle.js'
import { pagesOf } from './queries.js'
import type { WorkerRecord } from './record.js'
import type { Transitions } from './transitions.js'

export class Submissions {
  readonly #context: Context
  readonly #transitions: Transitions

  constructor(context: Context, transitions: Transitions) {
    this.#context = context
    this.#transitions = transitions
  }

  /** Whether it is queued, and this process is to run it. */
  waitsHere({ state, runner }: WorkerRecord): boolean {
    return state === 'queued' && runner === this.#context.runner
  }

  /**
   * Fails a queued submission whose process has gone, and gives the Worker as it then is. A process of 0.2.0
   * knows no submissions, so it queues a lost attempt again with no runner, which comes to the same.
   */
  async failIfOrphaned(record: WorkerRecord): Promise<WorkerRecord> {
    return this.waitsHere(record) ? record : this.#interrupt(record)
  }

  /** Does that for the queued submissions of every runner that is not `present`. */
  async failOrphans(present: (runner: string | null) => boolean): Promise<void> {
    const { store } = this.#context
    for (const { name, state } of await store.counts()) {
      if (state !== 'queued') continue
      for await (const queued of pagesOf(store, { name, state })) {
        if (queued.every(({ kind }) => kind === 'defined')) break
        await Promise.all(queued.map((record) => present(record.runner) || this.#interrupt(record)))
      }
    }
  }

  /** Gives the handler's cookies to one caller only, in any process, and erases them. */
  async takeCookies(seen: WorkerRecord): Promise<string[]> {
    let { cookies } = seen.extras.submission ?? {}
    if (!cookies) return []
    const erased = await this.#transitions.amend(seen.id, (record) => {
      cookies = record.attempt === seen.attempt ? record.extras.submission?.cookies : undefined
      return cookies && { patch: withCookies(record, undefined), expect: { rev: record.rev } }
    })
    return erased ? cookies : []
  }

  async #interrupt(record: WorkerRecord): Promise<WorkerRecord> {
    if (record.state !== 'queued' || !record.extras.submission) return record
    const patch = interrupted(record, Date.now())
    const next = await this.#transitions.apply({ record, patch, expect: { rev: record.rev }, orphaned: true })
    return typeof next === 'object' ? next : record
  }
}
