/** Once jobs have had the event loop for this long, no further one begins until it has turned. */
const LONGEST_TURN = 100

/**
 * Keeps pieces of blocking job code from adding up. Sixteen jobs that each block for two seconds would
 * otherwise run back to back, and their process would stay silent for longer than its lease.
 */
export class EventLoopBudget {
  #turn: { began: number; ended: Promise<void> } | undefined

  /** Calls `work`: at once, unless this turn of the event loop has gone on too long. */
  run<T>(work: () => T | Promise<T>): T | Promise<T> {
    if (this.#turn && performance.now() - this.#turn.began > LONGEST_TURN)
      return this.#turn.ended.then(() => this.run(work))
    this.#turn ??= { began: performance.now(), ended: this.#end() }
    return work()
  }

  /** A timer and then an immediate, so that a heartbeat that is due gets written first. */
  async #end(): Promise<void> {
    await new Promise((resolve) => setTimeout(() => setImmediate(resolve)))
    this.#turn = undefined
  }
}
