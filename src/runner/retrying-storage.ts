import { setTimeout as sleep } from 'node:timers/promises'
import type { Chunk } from '../engine/chunks.js'
import type { Engine } from '../engine/engine.js'
import type { Outcome, Patch } from '../engine/lifecycle.js'
import type { Saved } from '../engine/limits.js'
import type { Progress, Step, WorkerRecord } from '../engine/record.js'
import type { ChunkReader } from '../jobs/chunk-reader.js'
import { ChunkWriter } from '../jobs/chunk-writer.js'
import {
  formatReference,
  LARGEST_INLINE,
  LARGEST_INLINE_STEP,
  parseReference,
  writeText,
} from '../jobs/large-value-reference.js'
import type { OutputRange } from '../jobs/live-progress.js'
import type { LoadedInput } from '../jobs/serialize.js'
import { packStep, type StoredStep, unpackStep } from '../jobs/stored-step.js'
import type { Limits } from '../jobs/types.js'
import { LimitError, NonRetryableError, UnavailableError } from '../support/errors.js'
import { abortBy, whyLost } from './abort-reasons.js'
import type { AttemptState } from './attempt-state.js'

/** After a claim or a write, the token is taken to be valid for this long, which is less than any lease. */
const TRUST_TOKEN_FOR = 250

/** A result that is no larger than its own record is never refused, so that accepted work can finish. */
const ALWAYS_FITS = 1024

/** One attempt's reads and writes. When storage fails, the save is tried again, not the job. */
export class RetryingStorage {
  readonly limits: Required<Limits>
  readonly #attempt: AttemptState
  readonly #engine: Engine
  readonly #reader: ChunkReader
  #confirmedAt: number
  #stopLending: (() => void) | undefined
  #retries = true

  constructor(attempt: AttemptState) {
    this.limits = attempt.definition.limits
    this.#attempt = attempt
    this.#engine = attempt.services.engine
    this.#reader = attempt.services.reader
    this.#confirmedAt = attempt.record.startedAt ?? 0
  }

  get #record(): WorkerRecord {
    return this.#attempt.record
  }

  /** From now on, a write that fails is given up. */
  stopRetrying(): void {
    this.#retries = false
  }

  /** It gives a promise only if there are chunks to read. */
  loadInput(): LoadedInput | Promise<LoadedInput> {
    const reference = parseReference(this.#record.input)
    if (!reference) return { text: this.#record.input }
    const { size, filesSize, text } = reference
    return this.#whileLive(async () => ({
      files: filesSize === undefined ? undefined : await this.#reader.part(reference, 0, filesSize),
      text: text ?? (await this.#reader.part(reference, filesSize ?? 0, size)).toString(),
    }))
  }

  saveFields(patch: Patch): Promise<void> {
    return this.#writeRecord(() => this.#engine.transitions.saveFields(this.#record, patch))
  }

  async loadSteps(): Promise<Step[]> {
    const { id, attempt } = this.#record
    return attempt > 1 ? this.#whileLive(() => this.#engine.records.steps(id)) : []
  }

  /** Gives what `loadStep` takes, if anything is stored under the name by now. */
  async readStep(name: string): Promise<string | undefined> {
    return (await this.#whileLive(() => this.#engine.records.step(this.#record.id, name)))?.value
  }

  /** One of the steps that `loadSteps` gave. */
  async loadStep(stored: string): Promise<StoredStep> {
    const reference = parseReference(stored)
    if (!reference) return unpackStep(stored)
    return unpackStep(
      (await this.#whileLive(() => this.#reader.part(reference, 0, reference.size))).toString(),
    )
  }

  /** Reads the record, unless a write has just shown that the token is valid. */
  async confirmToken(): Promise<void> {
    if (Math.abs(Date.now() - this.#confirmedAt) <= TRUST_TOKEN_FOR) return
    const record = await this.#whileLive(() => this.#engine.records.get(this.#record.id))
    if (record?.token !== this.#record.token) this.#attempt.abort(abortBy(whyLost(record)))
  }

  async saveProgress(progress: Progress): Promise<void> {
    if (!(await this.#engine.transitions.saveProgress(this.#record, progress))) await this.#lost()
  }

  /** Output is only for show, so a job goes on without it when there is no room. It throws if the chunk may or may not have been stored. */
  async appendOutput(chunk: Chunk, dropBefore: number): Promise<boolean> {
    const saved = await this.#append(chunk, 'output', dropBefore)
    if (saved === 'full') this.#outputDropped(this.fullError())
    if (!saved) await this.#lost()
    return saved === true
  }

  /** As `appendOutput`, for a step's output, which lasts as long as its Worker. */
  async keepOutput(chunk: Chunk): Promise<boolean> {
    try {
      await this.#write(() => this.#append(chunk, 'kept'))
      return true
    } catch (error) {
      if (!(error instanceof LimitError)) throw error
      this.#outputDropped(error)
      return false
    }
  }

  /** Gives nothing if it has been dropped. */
  loadKeptOutput({ id, start, end }: OutputRange): Promise<Buffer | undefined> {
    return this.#whileLive(() => this.#reader.part({ id, size: end }, start, end)).catch(() => undefined)
  }

  /** An engine drops chunks only as it appends one, so this sends a byte that is dropped with them. */
  async dropOutput(id: string, dropBefore: number, kind: 'output' | 'kept'): Promise<void> {
    if (dropBefore === 0) return
    const options = { kind, storedSize: Infinity, dropBefore }
    // What is not dropped now goes with its Worker.
    await this.#engine.chunks
      .append(this.#record, { id, offset: 0, data: Buffer.of(0) }, options)
      .catch(() => {})
  }

  /** Gives what `loadStep` takes. */
  async saveStep(name: string, step: StoredStep): Promise<string> {
    const value = packStep(step)
    const large =
      Buffer.byteLength(value) > LARGEST_INLINE_STEP
        ? await writeText(this.#writer(), step.value, Buffer.from(value))
        : undefined
    const options = { storedSize: this.limits.storedSize, keep: large?.id }
    const stored = large ? formatReference(large) : value
    await this.#write(() => this.#engine.transitions.saveStep(this.#record, name, stored, options))
    return stored
  }

  /** For a wait's deadline or timeout, which always fits. A wait exempts its Worker from `abandonAfter`. */
  async saveWait(name: string, value: string): Promise<void> {
    if (this.#record.extras.abandonable)
      await this.#writeRecord(() => this.#engine.transitions.saveExemption(this.#record))
    await this.#write(() => this.#engine.transitions.saveStep(this.#record, name, value))
  }

  releaseOutput(): Promise<void> {
    return this.#write(() => this.#engine.transitions.releaseOutput(this.#record))
  }

  newWriter(what: string): ChunkWriter {
    const { streamSize, resultSize } = this.limits
    return this.#writer((size) => {
      const option = streamSize === resultSize ? 'resultSize' : 'streamSize'
      if (size > streamSize)
        throw new NonRetryableError(`${what} is over limits.${option} (${streamSize} bytes)`)
    })
  }

  storeValue(encoded: string): Uint8Array | Promise<Uint8Array> {
    const bytes = Buffer.from(encoded)
    if (bytes.length <= LARGEST_INLINE) return bytes
    return writeText(this.#writer(), encoded, bytes).then((reference) => {
      // A listener for the success is given the result, and should not have to read it back.
      this.#stopLending = this.#reader.lend(reference.id, bytes)
      return Buffer.from(formatReference(reference))
    })
  }

  saveOutcome(outcome: Outcome): Promise<Saved> {
    const result = outcome.type === 'succeeded' ? outcome.result : undefined
    const keep = result && parseReference(result)?.id
    // The chunks of a result have been counted already.
    const counts = result && !keep && result.byteLength > ALWAYS_FITS
    const options = { keep, storedSize: counts ? this.limits.storedSize : undefined }
    return this.#retrying(() => this.#engine.transitions.saveOutcome(this.#record, outcome, options))
  }

  close(): void {
    this.#stopLending?.()
  }

  fullError(): LimitError {
    const { storedSize } = this.limits
    return new LimitError(
      'storedSize',
      `Job "${this.#record.name}" has reached limits.storedSize (${storedSize})`,
    )
  }

  #writer(checkSize?: (size: number) => void): ChunkWriter {
    return new ChunkWriter((chunk) => this.#write(() => this.#append(chunk, 'draft')), checkSize)
  }

  #append(chunk: Chunk, kind: 'draft' | 'output' | 'kept', dropBefore?: number): Promise<Saved> {
    return this.#engine.chunks.append(this.#record, chunk, {
      kind,
      storedSize: this.limits.storedSize,
      dropBefore,
    })
  }

  #outputDropped(err: LimitError): void {
    this.#attempt.services.warn(this.#attempt.about({ err }), 'Output was dropped')
  }

  /** A write that the job waits for. It throws unless the write was made and the attempt goes on. */
  async #write(write: () => Promise<Saved>): Promise<void> {
    this.#attempt.assertLive()
    const askedAt = Date.now()
    const saved = await this.#whileLive(write)
    if (saved === 'full') throw this.fullError()
    if (!saved) await this.#lost()
    this.#confirmedAt = askedAt
    this.#attempt.assertLive()
  }

  #writeRecord(write: () => Promise<WorkerRecord | undefined>): Promise<void> {
    return this.#write(async () => {
      const record = await write()
      if (record) this.#attempt.record = record
      return record !== undefined
    })
  }

  /** A refused write does not say who took the Worker, so this reads it. */
  async #lost(): Promise<void> {
    this.#confirmedAt = 0
    const reading = this.#whileLive(() => this.#engine.records.get(this.#record.id))
    this.#attempt.abort(abortBy(await reading.then(whyLost, () => 'lease' as const)))
  }

  #whileLive<T>(access: () => Promise<T>): Promise<T> {
    return this.#retrying(access, () => this.#attempt.assertLive())
  }

  /** `beforeRetry` throws to give up. */
  async #retrying<T>(access: () => Promise<T>, beforeRetry?: () => void): Promise<T> {
    for (let delay = 50; ; delay = Math.min(delay * 2, 1000)) {
      try {
        return await access()
      } catch (error) {
        if (!this.#retries || !(error instanceof UnavailableError)) throw error
        if (delay === 50)
          this.#attempt.services.logger.warn(
            this.#attempt.about({ err: error }),
            'A save failed, and will be tried again',
          )
      }
      await sleep(delay)
      beforeRetry?.()
    }
  }
}
