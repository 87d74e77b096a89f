import type { Progress } from '../../engine/record.js'
import { LONGEST_MESSAGE } from '../merge-progress.js'

const NUMBERS_AT = 8
const TEXT_AT = 24

/**
 * A thread's latest progress, in memory that the main thread reads at its own pace. Messages would
 * pile up behind a tight loop, and a timer to throttle them would never fire in one.
 */
export class SharedProgress {
  readonly buffer: SharedArrayBuffer
  /** A version, odd during a write, and the length of the message (-1 for none). */
  readonly #head: Int32Array
  readonly #numbers: Float64Array
  readonly #text: Uint16Array
  #message: string | undefined
  #seen = 0

  constructor(buffer = new SharedArrayBuffer(TEXT_AT + 2 * LONGEST_MESSAGE)) {
    this.buffer = buffer
    this.#head = new Int32Array(buffer, 0, 2)
    this.#numbers = new Float64Array(buffer, NUMBERS_AT, 2)
    this.#text = new Uint16Array(buffer, TEXT_AT)
  }

  write({ done = Number.NaN, total = Number.NaN, message }: Progress): void {
    Atomics.add(this.#head, 0, 1)
    this.#numbers[0] = done
    this.#numbers[1] = total
    this.#head[1] = message?.length ?? -1
    if (message !== undefined && message !== this.#message) {
      for (let index = 0; index < message.length; index++) this.#text[index] = message.charCodeAt(index)
      this.#message = message
    }
    Atomics.add(this.#head, 0, 1)
  }

  /** What was written since the last read, if anything. */
  read(): Progress | undefined {
    for (let tries = 0; tries < 1000; tries++) {
      const version = Atomics.load(this.#head, 0)
      if (version === this.#seen) return undefined
      if (version % 2 !== 0) continue
      const done = this.#numbers[0]
      const total = this.#numbers[1]
      const length = this.#head[1] ?? -1
      const text = length < 0 ? undefined : this.#text.slice(0, length)
      if (version !== Atomics.load(this.#head, 0)) continue
      this.#seen = version
      return { done, total, message: text && String.fromCharCode(...text) }
    }
    return undefined
  }
}
