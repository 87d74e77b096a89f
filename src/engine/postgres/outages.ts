// Notices that Postgres does not answer, and makes its errors fit for the log.
import { SetupError } from '../servers.js'

/** Silence is counted in looks, not by the clock, so that a blocked event loop is not blamed on Postgres. */
const LOOK_EVERY = 250
const SLOW_AFTER = 500

interface Call {
  aborted: boolean
  onAbort?(reason: Error): void
}

export class Watchdog {
  readonly #calls = new Map<Call, { waited: number; timeout: number; reject(reason: Error): void }>()
  readonly #onSlow: () => void
  #timer: NodeJS.Timeout | undefined

  constructor(onSlow: () => void) {
    this.#onSlow = onSlow
  }

  watch<T>(timeout: number, work: (call: Call) => Promise<T>): Promise<T> {
    const call: Call = { aborted: false }
    this.#timer ??= setTimeout(() => this.#look(), LOOK_EVERY).unref()
    return new Promise<T>((resolve, reject) => {
      this.#calls.set(call, { waited: 0, timeout, reject })
      work(call).then(resolve, reject)
    }).finally(() => this.#calls.delete(call))
  }

  abortAll(reason: Error): void {
    for (const call of [...this.#calls.keys()]) this.#abort(call, reason)
  }

  #abort(call: Call, reason: Error): void {
    this.#calls.get(call)?.reject(reason)
    if (!this.#calls.delete(call)) return
    call.aborted = true
    call.onAbort?.(reason)
  }

  #look(): void {
    this.#timer = this.#calls.size > 0 ? this.#timer?.refresh() : undefined
    for (const [call, watched] of [...this.#calls]) {
      watched.waited += LOOK_EVERY
      if (watched.waited > watched.timeout) this.#abort(call, new Error('Postgres does not answer'))
      else if (watched.waited > SLOW_AFTER) this.#onSlow()
    }
  }
}

/** An error from pg may carry a row's data, or the whole client with its password. */
export function withoutData(error: unknown): Error {
  if (error instanceof SetupError) return error
  const { message, code } = Object(error)
  return Object.assign(new Error(message || String(code)), code && { code })
}
