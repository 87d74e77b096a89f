// What the engine needs of the process that it runs in.
import type { Logger } from '../support/logger.js'
import type { PendingWork } from '../support/pending-work.js'
import type { RunnerInfo } from './queries.js'
import type { WorkerRecord } from './record.js'
import type { Store } from './store.js'

/** None of its callbacks throws. */
export interface EngineHost {
  logger: Logger
  /** How long a silent runner keeps its attempts; unset for the default. */
  lease: number | undefined
  /** What this process can run. It grows as jobs are defined. */
  describe(): Pick<RunnerInfo, 'jobs' | 'versions' | 'caps' | 'concurrency'>
  /** Whether anything in this process waits to hear of a change. */
  watching(): boolean
  /** This process made a Worker or changed its state. Called once for each, before the method resolves. */
  stateChanged(record: WorkerRecord): void
  /** A Worker changed in any other way or process, or was deleted. Without an id, any may have. */
  recordChanged(id?: string): void
  /** A claim for this job may now give something. Without a name, a claim for any job may. */
  workAvailable(name?: string): void
}

/** What the parts of the engine share. */
export interface Context {
  store: Store
  host: EngineHost
  /** This process's id among the runners. */
  runner: string
  lease: number
  /** What `close()` waits for. */
  pending: PendingWork
  closing: boolean
}
