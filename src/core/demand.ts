// Who still wants an unfinished Worker. That decides whether it is background work, and when it is abandoned.
import type { Engine } from '../engine/engine.js'
import { later } from '../engine/lifecycle.js'
import { isAbandonable, isFinished, NEVER, type WorkerRecord } from '../engine/record.js'
import type { Definition } from '../jobs/definition.js'
import type { Watcher } from '../jobs/watcher.js'
import type { Runner } from '../runner/runner.js'
import { after } from '../support/timers.js'

interface Services {
  engine: Engine
  watcher: Watcher
  runner: Runner
  definitions: Map<string, Definition>
}

/** A write keeps a Worker longer than it has to, by this part of `abandonAfter`, so that most requests need none. */
const SPARE = 1 / 10

/** A held request asks this many times in each `abandonAfter`. */
const ASKS_WHILE_HELD = 4

/** Its writes never fail the caller: the next request makes up for one that is lost. */
export class Demand {
  readonly #services: Services
  /** For each Worker that this process has lately written for: until when that keeps it. */
  readonly #written = new Map<string, number>()

  constructor(services: Services) {
    this.#services = services
  }

  /** A request has asked for it, and its client is to ask again in `nextIn` milliseconds. */
  async askedFor(record: WorkerRecord, nextIn = 0): Promise<void> {
    if (isFinished(record)) return
    const { id } = record
    // If this process's job no longer has the option, it keeps the Worker for good.
    const abandonAfter = isAbandonable(record) ? this.#abandonAfter(record) : 0
    const needed = abandonAfter && later(Date.now(), nextIn + abandonAfter)
    const written = this.#written.get(id)
    if (written === undefined ? !record.background && record.keepUntil >= needed : written >= needed) return

    const until = later(needed, abandonAfter * SPARE)
    if (this.#written.size === 0) after(1000, () => this.#written.clear())
    this.#written.set(id, until)
    await this.#want(id, until, true).catch(() => this.#written.delete(id))
  }

  /** A request is held open for it, until the function that this gives is called. */
  whileAskedFor(record: WorkerRecord): () => void {
    const every = isAbandonable(record) ? this.#abandonAfter(record) / ASKS_WHILE_HELD : Infinity
    let cancel = (): void => {}
    const ask = (): void => {
      void this.askedFor(record, every)
      if (every < Infinity) cancel = after(every, ask)
    }
    ask()
    return () => cancel()
  }

  /** Whether the calling code is part of a job that nobody waits for. */
  get isInBackground(): boolean {
    const parent = this.#services.runner.currentAttempt?.record
    return !!parent && (this.#services.watcher.peek(parent.id) ?? parent).background
  }

  /** The calling code is in `.wait()` for it, until the function that this gives is called. */
  whileWaitedFor(record: WorkerRecord): () => void {
    const { runner, watcher } = this.#services
    const parent = this.isInBackground ? runner.currentAttempt?.record : undefined
    let cancel = (): void => {}
    const want = (waiting: boolean): void => {
      if (!isAbandonable(record) && !(waiting && record.background)) return
      this.#want(record.id, NEVER, waiting).catch(() => {
        cancel = after(500, () => want(waiting))
      })
    }
    want(!parent)
    const unwatch =
      parent &&
      watcher.watch(parent, (next) => {
        if (!next || next.background) return
        unwatch?.()
        want(true)
      })
    return () => {
      unwatch?.()
      cancel()
    }
  }

  #abandonAfter({ name }: WorkerRecord): number {
    return this.#services.definitions.get(name)?.settings.abandonAfter ?? Infinity
  }

  #want(id: string, until: number, waiting: boolean): Promise<void> {
    return this.#services.engine.transitions.want(id, { until, waiting })
  }
}
