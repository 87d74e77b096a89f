/** Node fires a longer `setTimeout` at once. */
const LONGEST_TIMEOUT = 2 ** 31 - 1

/** Timers stand still while a machine sleeps, so a distant time is approached in stretches of this length. */
export const LONGEST_STRETCH = 30_000

/** A read or a write that no caller can be told about is tried again this long after it failed. */
export const RETRY_STORAGE_AFTER = 500

/** Like `setTimeout` for any delay, `Infinity` too, and holds no process open. Returns its canceller. */
export function after(delay: number, action: () => void): () => void {
  let timer: NodeJS.Timeout
  const arm = (left: number): void => {
    const rest = left - LONGEST_TIMEOUT
    timer = (
      rest > 0 ? setTimeout(arm, LONGEST_TIMEOUT, rest) : setTimeout(action, Math.max(left, 0))
    ).unref()
  }
  arm(delay)
  return () => clearTimeout(timer)
}

/**
 * Gives a function to call at each failure, which has `retry` called after `RETRY_STORAGE_AFTER`. The failures
 * meanwhile share that call. With a timer for each, retries that fail in turn would multiply through an outage.
 */
export function sharedRetry(retry: () => void): () => void {
  let isPlanned = false
  return () => {
    if (isPlanned) return
    isPlanned = true
    after(RETRY_STORAGE_AFTER, () => {
      isPlanned = false
      retry()
    })
  }
}

/** Runs `task` now and then `interval` after each end, holding no process open. Returns its stopper. */
export function repeat(
  interval: number,
  task: () => Promise<void>,
  onError: (error: unknown) => void,
): () => void {
  let stopped = false
  const run = async (): Promise<void> => {
    await task().catch((error) => stopped || onError(error))
    if (!stopped) cancel = after(interval, run)
  }
  let cancel = after(0, run)
  return () => {
    stopped = true
    cancel()
  }
}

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

/** A cache for what many requests ask at once. It keeps nothing for longer than `life`, as it is emptied whole. */
export class ShortLivedMap<Value> extends Map<string, Value> {
  readonly #life: number

  constructor(life: number) {
    super()
    this.#life = life
  }

  override set(key: string, value: Value): this {
    if (this.size === 0) after(this.#life, () => this.clear())
    return super.set(key, value)
  }

  getOrMake(key: string, make: () => Value): Value {
    if (!this.has(key)) this.set(key, make())
    return this.get(key) as Value
  }
}
