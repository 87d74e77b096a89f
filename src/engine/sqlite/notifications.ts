import type { Connection } from './connection.js'

const FAST = 20
const SLOW = 100

/** After a write of another process, more are likely for this long. */
const FAST_AFTER_CHANGE = 1000

/**
 * SQLite has no notifications, so this looks for the writes of other processes: often while anything waits
 * for one, and otherwise seldom enough to leave an idle process idle.
 */
export class ChangePolling {
  readonly #connection: Connection
  readonly #jobsWithQueued: () => string[]
  #timer: NodeJS.Timeout | undefined
  #interval = 0
  #seenVersion: number | undefined
  #fastUntil = 0

  constructor(connection: Connection, jobsWithQueued: () => string[]) {
    this.#connection = connection
    this.#jobsWithQueued = jobsWithQueued
    this.#setInterval(FAST)
  }

  /** Something may have begun to wait. */
  speedUp(): void {
    if (this.#timer) this.#setInterval(FAST)
  }

  stop(): void {
    clearInterval(this.#timer)
    this.#timer = undefined
  }

  #setInterval(interval: number): void {
    if (interval === this.#interval) return
    clearInterval(this.#timer)
    this.#interval = interval
    this.#timer = setInterval(() => this.#poll(), interval).unref()
  }

  #poll(): void {
    const { cache, host } = this.#connection
    try {
      const version = cache.version()
      if (version !== this.#seenVersion) {
        this.#fastUntil = performance.now() + FAST_AFTER_CHANGE
        host.recordChanged()
        // A claim for each defined job would make an idle process's cost grow with their number.
        for (const name of this.#jobsWithQueued()) host.workAvailable(name)
        this.#seenVersion = version
      }
    } catch {
      // The file is locked, or the heartbeat reports the fault. The next poll tries again.
    }
    this.#setInterval(host.watching() || performance.now() < this.#fastUntil ? FAST : SLOW)
  }
}
