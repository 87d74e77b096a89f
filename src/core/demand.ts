// Who still wants an unfinished Worker. That decides whether it is background work, and when it is abandoned.

import { later } from '../engine/lifecycle.js'
import { isAbandonable, isFinished, type WorkerRecord } from '../engine/record.js'
import { after, RETRY_STORAGE_AFTER, ShortLivedMap } from '../support/timers.js'
import type { Services } from './services.js'

/** A write keeps a Worker longer than it has to, by this part of `abandonAfter`, so that most requests need none. */
const SPARE = 1 / 10

/** A held request asks this many times in each `abandonAfter`. */
const ASKS_WHILE_HELD = 4

/** Its writes never fail the caller: the next request makes up for one that is lost. */
export class Demand {
  readonly #services: Services
  /** For each Worker that this process has lately written for: until when that keeps it. */
  readonly #written = new ShortLivedMap<number>(1000)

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
    this.#written.set(id, until)
    await this.#services.engine.transitions
      .want(id, { until, waiting: true })
      .catch(() => this.#written.delete(id))
  }

  /** A request is held open for it, until the function that this gives is called. It gives none if that does not matter. */
  whileAskedFor(record: WorkerRecord): (() => void) | undefined {
    const every = isAbandonable(record) ? this.#abandonAfter(record) / ASKS_WHILE_HELD : Infinity
    if (every === Infinity) return void this.askedFor(record, every)
    let cancel: () => void
    const ask = (): void => {
      void this.askedFor(record, every)
      cancel = after(every, ask)
    }
    ask()
    return () => cancel()
  }

  /** The Worker whose attempt the calling code is part of, if nobody waits for that. */
  get backgroundCaller(): WorkerRecord | undefined {
    const { runner, watcher } = this.#services
    const attempt = runner.currentAttempt
    if (!attempt || attempt.ended) return undefined
    const record = watcher.peek(attempt.record.id) ?? attempt.record
    return record.background ? record : undefined
  }

  /** The calling code is in `.wait()` for it, until the function that this gives is called. */
  whileWaitedFor({ id, background }: WorkerRecord): () => void {
    const { engine, watcher } = this.#services
    let isOver = !background
    const promote = (): void => {
      if (!isOver)
        engine.transitions.want(id, { waiting: true }).catch(() => after(RETRY_STORAGE_AFTER, promote))
    }
    const parent = this.backgroundCaller
    if (!parent) promote()
    const unwatch =
      parent &&
      watcher.watch(parent, (next) => {
        if (!next || next.background) return
        unwatch?.()
        promote()
      })
    return () => {
      isOver = true
      unwatch?.()
    }
  }

  #abandonAfter({ name }: WorkerRecord): number {
    return this.#services.definitions.get(name)?.settings.abandonAfter ?? Infinity
  }
}
