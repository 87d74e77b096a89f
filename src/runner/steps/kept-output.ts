import { randomUUID } from 'node:crypto'
import { CHUNK_SIZE } from '../../engine/chunks.js'
import type { OutputRange } from '../../jobs/live-progress.js'
import type { StoredStep } from '../../jobs/stored-step.js'
import { limited } from '../../support/pending-work.js'
import { PlainText } from '../output/plain-text.js'
import type { RetryingStorage } from '../retrying-storage.js'
import type { StepTry } from './step-try.js'

type Kept = Pick<StoredStep, 'output' | 'outputAt'>

/**
 * Keeps what steps wrote, so that skipping them shows it again. The first `outputSize` bytes go with the steps,
 * which costs no further write. A stored step cannot shrink, so the rest goes to a large value, whose start
 * is dropped once later steps have written enough to fill the page.
 */
export class KeptOutput {
  readonly #id = randomUUID()
  readonly #limit: number
  readonly #storage: RetryingStorage
  /** What a replay would show, oldest first. */
  readonly #needed = new Map<StepTry, OutputRange>()
  #neededSize = 0
  #outOfSight: OutputRange[] = []
  #outOfSightSize = 0
  #inlineSize = 0
  #end = 0
  readonly #appendInTurn = limited(1, ([step, bytes]: [StepTry, Buffer]) => this.#append(step, bytes))

  constructor(storage: RetryingStorage) {
    this.#limit = storage.limits.outputSize
    this.#storage = storage
  }

  async keep(step: StepTry): Promise<Kept> {
    const output = step.output.take()
    if (!output) return {}
    this.#inlineSize += Buffer.byteLength(output)
    if (this.#inlineSize <= this.#limit) return { output }
    // A few bytes more, so that the page's own cut falls after any character that this one splits.
    const bytes = Buffer.from(output).subarray(-this.#limit - 4)
    return { outputAt: await this.#appendInTurn([step, bytes]) }
  }

  async load(step: StepTry, { output = '', outputAt }: Kept): Promise<string> {
    this.#inlineSize += Buffer.byteLength(output)
    // Earlier releases kept control codes.
    if (!outputAt) return new PlainText().from(output)
    const bytes = await this.#storage.loadKeptOutput(outputAt)
    if (bytes) this.#need(step, outputAt)
    return bytes?.toString() ?? ''
  }

  async #append(step: StepTry, bytes: Buffer): Promise<OutputRange | undefined> {
    const id = this.#id
    const start = this.#end
    for (let at = 0; at < bytes.length; at += CHUNK_SIZE) {
      const data = bytes.subarray(at, at + CHUNK_SIZE)
      if (!(await this.#storage.keepOutput({ id, offset: this.#end, data }))) return undefined
      this.#end += data.length
    }
    const range = { id, start, end: this.#end }
    this.#need(step, range)
    if (this.#outOfSightSize > this.#limit / 2) await this.#drop()
    return range
  }

  #need(step: StepTry, range: OutputRange): void {
    // A step's output includes that of the steps inside it, which are not replayed apart from it.
    for (const [other, { start, end }] of step.hasInner ? this.#needed : []) {
      if (!other.isInside(step) && !other.isWithdrawn) continue
      this.#needed.delete(other)
      this.#neededSize -= end - start
    }
    this.#needed.set(step, range)
    this.#neededSize += range.end - range.start
    for (const [oldest, old] of this.#needed) {
      const size = old.end - old.start
      if (this.#neededSize - size <= this.#limit) break
      this.#needed.delete(oldest)
      this.#neededSize -= size
      this.#outOfSight.push(old)
      this.#outOfSightSize += size
    }
  }

  /** Each attempt has a large value of its own. */
  async #drop(): Promise<void> {
    const before = new Map<string, number>()
    for (const { id, end } of this.#outOfSight) before.set(id, Math.max(end, before.get(id) ?? 0))
    for (const { id, start } of this.#needed.values()) before.set(id, Math.min(start, before.get(id) ?? 0))
    this.#outOfSight = []
    this.#outOfSightSize = 0
    for (const [id, offset] of before) await this.#storage.dropOutput(id, offset, 'kept')
  }
}
