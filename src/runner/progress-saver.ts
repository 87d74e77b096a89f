import type { Progress, WorkerRecord } from '../engine/record.js'
import type { ChunkWriter } from '../jobs/chunk-writer.js'
import { type Live, type LiveResponse, publicProgress, type StoredProgress } from '../jobs/live-progress.js'
import { after } from '../support/timers.js'
import { bounded, mergeProgress } from './merge-progress.js'
import { OutputChunks } from './output/output-chunks.js'
import type { RetryingStorage } from './retrying-storage.js'
import { StepList } from './steps/checklist.js'

/** However often a job reports, its progress is written this often at most. */
const PROGRESS_EVERY = 250

/** Output, steps and a streamed response are written at most once in each such period. A reader notices any longer wait. */
const LIVE_EVERY = 100

/** Stores all that an attempt shows while it works, in throttled writes. The last of it goes with the outcome. */
export class ProgressSaver {
  readonly steps = new StepList()
  readonly #attempt: number
  readonly #storage: RetryingStorage
  #progress: Progress
  #output: OutputChunks | undefined
  #response: { writer: ChunkWriter; stored: LiveResponse } | undefined
  /** While stored steps are replayed, the bar stays where the attempt before left it. */
  #floor: Progress | undefined
  #resumedAt: number | undefined
  #advancedAt: number | undefined
  #reported = false
  #stopped = false
  /** How soon after the last write the next is due. */
  #nextAfter = Infinity
  #wroteAt = -Infinity
  #writing: Promise<void> | undefined
  #cancelTimer: (() => void) | undefined

  constructor(record: WorkerRecord, storage: RetryingStorage) {
    this.#attempt = record.attempt
    this.#storage = storage
    this.#progress = publicProgress(record)
    if (record.attempt > 1 && record.progress.done) this.#floor = this.#progress
  }

  get isReplaying(): boolean {
    return this.#floor !== undefined
  }

  /** `resumed` says that stored steps have spared this attempt some of the work. */
  endReplay(resumed: boolean): void {
    if (!this.#floor) return
    this.#floor = undefined
    if (resumed) this.#resumedAt = this.#progress.done
    if (this.#reported) this.#changed(PROGRESS_EVERY)
  }

  progress(update: Progress): void {
    const { done } = this.#progress
    this.#progress = mergeProgress(this.#progress, update)
    if (this.#progress.done !== done) this.#advancedAt = Date.now()
    this.#changed(PROGRESS_EVERY)
  }

  write(text: string): void {
    this.#output ??= new OutputChunks(this.#storage)
    this.#output.write(text)
    this.liveChanged()
  }

  replaceOutput(whole: () => string): void {
    this.#output?.replace(whole)
    this.liveChanged()
  }

  /** Publishes a response as `writer` gets its body. Call `liveChanged` after each piece. */
  showResponse(writer: ChunkWriter, head: object): void {
    this.#response = { writer, stored: { id: writer.id, size: 0, head } }
    this.liveChanged()
  }

  liveChanged(): void {
    this.#changed(LIVE_EVERY)
  }

  stop(): void {
    this.#stopped = true
    this.#response = undefined
    this.#cancelTimer?.()
  }

  /** After `stop`, stores the rest of the output. A Worker that is retried or released has no use for it. */
  async flushOutput(): Promise<void> {
    if (!this.#output) return
    await this.#writing
    await this.#output.flush()
  }

  /** What to store with the outcome, if anything was reported. */
  last(): StoredProgress | undefined {
    return this.#reported ? this.#describe() : undefined
  }

  #describe(): StoredProgress {
    const behind = this.#floor && (this.#progress.done ?? 0) < (this.#floor.done ?? 0)
    const progress = bounded(behind ? (this.#floor as Progress) : this.#progress)
    const parts = {
      output: this.#output?.range,
      checklist: this.steps.describe(),
      response: this.#response?.stored,
      resumedAt: this.#resumedAt,
      advancedAt: this.#advancedAt,
    }
    const live: Live = { attempt: this.#attempt, ...parts }
    return Object.values(parts).some(Boolean) ? { ...progress, live } : progress
  }

  #changed(interval: number): void {
    this.#reported = true
    if (interval >= this.#nextAfter) return
    this.#nextAfter = interval
    this.#schedule()
  }

  #schedule(): void {
    if (this.#stopped || this.#writing || this.#nextAfter === Infinity) return
    this.#cancelTimer?.()
    const wait = this.#wroteAt + this.#nextAfter - performance.now()
    if (wait > 0) {
      this.#cancelTimer = after(wait, () => this.#schedule())
      return
    }
    const now = performance.now()
    // Jobs that write all the time fall into step, so that their writes share a transaction.
    this.#wroteAt = this.#nextAfter === LIVE_EVERY ? now - (now % LIVE_EVERY) : now
    this.#nextAfter = Infinity
    this.#writing = this.#save()
      .catch(() => {
        this.#nextAfter = PROGRESS_EVERY
      })
      .then(() => {
        this.#writing = undefined
        this.#schedule()
      })
  }

  /** The chunks go first, as the record says how far they can be read. */
  async #save(): Promise<void> {
    const response = this.#response
    if (this.#output || response) {
      // If the response cannot be stored, it is the handler's next write that fails.
      const [, size] = await Promise.all([
        this.#output?.flush(),
        response?.writer.flush().catch(() => undefined),
      ])
      if (response && size) response.stored = { ...response.stored, size }
    }
    if (!this.#stopped) await this.#storage.saveProgress(this.#describe())
  }
}
