import type { Connection } from './connection.js'

const URGENT = 2
const FAST = 20
const SLOW = 100

/** After a write of another process, more are likely for this long. */
const FAST_AFTER_CHANGE = 1000

/** A place that is kept for an asker stands empty until its process looks. After a longer job, that matters little. */
const URGENT_AFTER_CHANGE = 200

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
  #changedAt = -Infinity
  /** The jobs for which a cap has refused this process, and whether it has an asker among their Workers. */
  readonly #refused = new Map<string, boolean>()

  constructor(connection: Connection, jobsWithQueued: () => string[]) {
    this.#connection = connection
    this.#jobsWithQueued = jobsWithQueued
  }

  start(): void {
    this.#setInterval(FAST)
  }

  /** Something may have begun to wait. */
  speedUp(): void {
    if (this.#timer && this.#interval > FAST) this.#setInterval(FAST)
  }

  awaitPlace(name: string, asAsker: boolean): void {
    this.#refused.set(name, asAsker || !!this.#refused.get(name))
    if (this.#timer) this.#setInterval(Math.min(this.#interval, this.#rightInterval()))
  }

  /** It is called inside a transaction, so the host is told once it has had the answers of that. */
  placeFreed(name: string): void {
    if (this.#refused.delete(name)) setImmediate(() => this.#connection.host.workAvailable(name))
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
        this.#changedAt = performance.now()
        host.recordChanged()
        // A claim for each defined job would make an idle process's cost grow with their number.
        const names = new Set([...this.#jobsWithQueued(), ...this.#refused.keys()])
        this.#refused.clear()
        for (const name of names) host.workAvailable(name)
        this.#seenVersion = version
      }
    } catch {
      // The file is locked, or the heartbeat reports the fault. The next poll tries again.
    }
    this.#setInterval(this.#rightInterval())
  }

  #rightInterval(): number {
    const calm = performance.now() - this.#changedAt
    if (calm < URGENT_AFTER_CHANGE && [...this.#refused.values()].includes(true)) return URGENT
    const isAwaited = this.#refused.size > 0 || this.#connection.host.watching()
    return isAwaited || calm < FAST_AFTER_CHANGE ? FAST : SLOW
  }
}
