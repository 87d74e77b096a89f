import { isBusy } from './connection.js'
import type { Store } from './store.js'

const EAGER = 20
const AT_REST = 100

/** After a write of another process, more are likely for this long. */
const LIVELY_FOR = 1000

/**
 * SQLite has no notifications, so this looks for the writes of other processes: often while anything waits
 * for one, and otherwise seldom enough to leave an idle process idle.
 */
export class Listener {
  readonly #store: Store
  readonly #report: (error: unknown) => void
  #timer: NodeJS.Timeout | undefined
  #pace = 0
  #heard: number | undefined
  #livelyUntil = 0

  constructor(store: Store, report: (error: unknown) => void) {
    this.#store = store
    this.#report = report
    this.#setPace(EAGER)
  }

  /** Something may have begun to wait. */
  hurry(): void {
    if (this.#timer) this.#setPace(EAGER)
  }

  stop(): void {
    clearInterval(this.#timer)
    this.#timer = undefined
  }

  #setPace(pace: number): void {
    if (pace === this.#pace) return
    clearInterval(this.#timer)
    this.#pace = pace
    this.#timer = setInterval(() => this.#look(), pace).unref()
  }

  #look(): void {
    const { cache, host } = this.#store
    try {
      const version = cache.version()
      if (version !== this.#heard) {
        this.#heard = version
        this.#livelyUntil = performance.now() + LIVELY_FOR
        host.changed()
        host.available()
      }
    } catch (error) {
      if (!isBusy(error)) this.#report(error)
    }
    this.#setPace(host.watching() || performance.now() < this.#livelyUntil ? EAGER : AT_REST)
  }
}
