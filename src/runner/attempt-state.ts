import type { Engine } from '../engine/engine.js'
import type { Outcome } from '../engine/lifecycle.js'
import type { Wait, WorkerRecord } from '../engine/record.js'
import type { ChunkReader } from '../jobs/chunk-reader.js'
import type { Definition } from '../jobs/definition.js'
import type { Watcher } from '../jobs/watcher.js'
import type { Logger } from '../support/logger.js'
import type { Abort, Abortable } from './abort-reasons.js'
import type { EventLoopBudget } from './event-loop-budget.js'

export interface AttemptServices {
  engine: Engine
  reader: ChunkReader
  watcher: Watcher
  logger: Logger
  warn: Logger['warn']
}

/** What an attempt's storage, steps, waits and place know of it. */
export interface AttemptState extends Abortable {
  /** The Worker as the attempt last wrote it, which its next write goes by. */
  record: WorkerRecord
  readonly definition: Definition
  readonly services: AttemptServices
  readonly budget: EventLoopBudget
  readonly whenEnded: Promise<unknown>
  /** The steps whose stored failures are not to be replayed. */
  readonly forgotten: readonly string[]
  /** The steps and `.wait()` calls that the job has begun, and those of them that have settled. */
  readonly work: { readonly begun: number; readonly settled: number }
  /** Ends the attempt early, unless it has ended. Without an outcome, nothing is saved. */
  abort(abort: Abort, outcome?: Outcome): void
  /** If there are any, this ends the attempt, so that the job begins again without these steps' failures. */
  beginAgainWithout(failedSteps: string[]): void
  /** Runs `until` with no slot, no place under a cap, and the attempt's `timeout` standing still. */
  waitInMemory(wait: Wait, until: () => Promise<void>): Promise<void>
  /** The fields of a line in the log. */
  about(more?: object): object
}
