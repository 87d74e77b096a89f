import { randomUUID } from 'node:crypto'
import type { Engine } from '../engine/engine.js'
import type { EngineHost } from '../engine/host.js'
import { MAX_RECOVERIES } from '../engine/lifecycle.js'
import type { WorkerRecord } from '../engine/record.js'
import { ChunkReader } from '../jobs/chunk-reader.js'
import type { Definition } from '../jobs/definition.js'
import { Events } from '../jobs/events.js'
import { parseReference } from '../jobs/large-value-reference.js'
import { Results } from '../jobs/results.js'
import { Watcher } from '../jobs/watcher.js'
import { Runner } from '../runner/runner.js'
import { NO_REQUEST, outsideRequests } from '../support/async-context.js'
import { isDevServer } from '../support/dev-server.js'
import { closedError } from '../support/errors.js'
import { untilReloaded } from '../support/hot-reload.js'
import { type Logger, throttledWarn } from '../support/logger.js'
import { Demand } from './demand.js'
import { warnOfJobsWithoutRunner } from './no-runner-warning.js'
import { QueueStatus } from './queue-status.js'
import type { CoreOptions } from './services.js'
import { Estimates } from './usual-duration.js'
import { WorkerActions } from './worker-actions.js'

/** Everything behind one `createWorkers()`, wired together. */
export class Core {
  readonly options: CoreOptions
  readonly logger: Logger
  /** For faults that repeat with every request. */
  readonly warn: Logger['warn']
  readonly engine: Engine
  readonly reader: ChunkReader
  readonly results: Results
  readonly watcher: Watcher
  readonly estimates: Estimates
  readonly runner: Runner
  readonly events: Events
  readonly demand: Demand
  readonly queue: QueueStatus
  readonly actions: WorkerActions
  readonly definitions = new Map<string, Definition>()
  readonly #stopWarnings: () => void
  #shutdown: Promise<void> | undefined

  constructor(options: CoreOptions) {
    const { logger, lease } = options
    this.options = options
    this.logger = logger
    this.warn = throttledWarn(logger)
    // An engine serves many requests at once, so neither its timers nor its news belong to any of them.
    const host: EngineHost = {
      logger: {
        info: outsideRequests(logger.info),
        warn: outsideRequests(logger.warn),
        error: outsideRequests(logger.error),
      },
      lease,
      describe: () => this.runner.describe(),
      watching: () => this.watcher.watching,
      stateChanged: outsideRequests((record) => this.#stateChanged(record)),
      recordChanged: outsideRequests((id) => this.watcher.reread(id)),
      workAvailable: (name) => this.runner.workAvailable(name),
    }
    this.engine = NO_REQUEST.runInAsyncScope(() => options.engine.open(host))
    this.reader = new ChunkReader(this.engine.chunks)
    this.results = new Results(this.reader, options.limits.resultSize)
    this.events = new Events(logger, this.results)
    this.watcher = new Watcher(this.engine)
    this.estimates = new Estimates(this.engine.queries)
    this.runner = new Runner(this, options)
    this.demand = new Demand(this)
    this.queue = new QueueStatus(this)
    this.actions = new WorkerActions(this)
    this.#stopWarnings = warnOfJobsWithoutRunner(this.engine, host.logger)
  }

  get closing(): boolean {
    return this.#shutdown !== undefined
  }

  /** Whether one more request may be held open. */
  get canHold(): boolean {
    return !this.closing && this.watcher.held < this.options.limits.heldPolls
  }

  register(definition: Definition): void {
    const onReload = untilReloaded(`job ${definition.name}`)
    if (this.closing) throw closedError()
    if (this.definitions.has(definition.name)) {
      throw new TypeError(`There already is a job named "${definition.name}". Give each its own name.`)
    }
    this.definitions.set(definition.name, definition)
    this.runner.add(definition)
    if (isDevServer()) definition.evaluation = randomUUID()
    onReload(() => {
      this.definitions.delete(definition.name)
      void this.runner.remove(definition).then(definition.close)
    })
  }

  close(timeout: number): Promise<void> {
    this.#shutdown ??= this.#shutDown(timeout)
    return this.#shutdown
  }

  async #shutDown(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout
    this.watcher.releaseHolds()
    this.#stopWarnings()
    await this.runner.close(timeout)
    await this.reader.close(deadline)
    this.watcher.close()
    await Promise.all([...this.definitions.values()].map((definition) => definition.close?.()))
    await this.engine.close()
  }

  #stateChanged(record: WorkerRecord): void {
    this.watcher.update(record)
    this.events.emit(record)
    if (record.state === 'succeeded') this.estimates.succeeded(record)
    // Whoever waited for a large result has yet to read it.
    if (this.closing && record.result && parseReference(record.result)) this.reader.expectRead()
    if (record.state === 'queued') this.runner.workAvailable(record.name)
    // An attempt logs its own failure; after a crash there is none left to do so.
    if (
      record.state === 'failed' &&
      (record.recoveries > MAX_RECOVERIES || record.extras.submission?.interrupted)
    ) {
      this.logger.error({ job: record.name, id: record.id, err: record.error }, 'A job failed')
    }
  }
}
