import { randomUUID } from 'node:crypto'
import { CHUNK_SIZE } from '../../engine/chunks.js'
import type { OutputRange } from '../../jobs/live-progress.js'
import type { RetryingStorage } from '../retrying-storage.js'
import { RecentText } from './recent-text.js'

/** What one attempt gives to `job.write()`, on its way into chunks. */
export class OutputChunks {
  #id = randomUUID()
  readonly #limit: number
  readonly #storage: RetryingStorage
  readonly #unwritten: RecentText
  /** Cut and numbered already, so that a chunk whose write failed is sent again as it was. */
  #unsent: Uint8Array[] = []
  #sent = 0
  #end = 0
  #replacement: (() => string) | undefined

  constructor(storage: RetryingStorage) {
    this.#limit = storage.limits.outputSize
    this.#storage = storage
    this.#unwritten = new RecentText(this.#limit)
  }

  /** What has been stored. It never ends inside a character. */
  get range(): OutputRange | undefined {
    return this.#end > 0
      ? { id: this.#id, start: Math.max(this.#end - this.#limit, 0), end: this.#end }
      : undefined
  }

  write(text: string): void {
    this.#unwritten.add(text)
  }

  /** The next flush stores all that `whole` then gives under a new id, which makes clients replace their text. */
  replace(whole: () => string): void {
    this.#replacement = whole
  }

  /** Wait for each flush before the next. */
  async flush(): Promise<void> {
    await this.#send()
    if (this.#replacement) await this.#startOver()
    let text = this.#unwritten.take().replace(/\r+/g, '\r').replaceAll('\r\n', '\n')
    // A line's end may be split, and so may an emoji. Its first half waits for the second.
    if (/[\r\ud800-\udbff]/.test(text.slice(-1))) {
      this.#unwritten.add(text.slice(-1))
      text = text.slice(0, -1)
    }
    const bytes = Buffer.from(text)
    for (let at = 0; at < bytes.length; at += CHUNK_SIZE)
      this.#unsent.push(bytes.subarray(at, at + CHUNK_SIZE))
    await this.#send()
  }

  async #startOver(): Promise<void> {
    await this.#storage.dropOutput(this.#id, this.#sent, 'output')
    this.#id = randomUUID()
    this.#sent = 0
    this.#end = 0
    this.#unwritten.take()
    this.#unwritten.add(this.#replacement?.() ?? '')
    this.#replacement = undefined
  }

  async #send(): Promise<void> {
    for (let data = this.#unsent[0]; data; data = this.#unsent[0]) {
      // Readers may still be working from the range before this one.
      const dropBefore = Math.max(this.#end - this.#limit - CHUNK_SIZE, 0)
      if (await this.#storage.appendOutput({ id: this.#id, offset: this.#sent, data }, dropBefore)) {
        this.#sent += data.byteLength
        this.#unsent.shift()
      } else {
        this.#unsent = []
      }
    }
    this.#end = this.#sent
  }
}
