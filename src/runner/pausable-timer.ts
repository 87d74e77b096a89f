import { after } from '../support/timers.js'

/** Calls `action` once it has been running for `time` in all. */
export class PausableTimer {
  readonly #action: () => void
  #left: number
  /** `since` is on the monotonic clock. */
  #running: { since: number; cancel(): void } | undefined

  constructor(time: number, action: () => void) {
    this.#left = time
    this.#action = action
  }

  run(): void {
    this.#running ??= { since: performance.now(), cancel: after(this.#left, this.#action) }
  }

  pause(): void {
    if (!this.#running) return
    this.#running.cancel()
    this.#left -= performance.now() - this.#running.since
    this.#running = undefined
  }
}
