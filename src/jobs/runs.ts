import type { Engine, StartRequest } from '../engine/engine.js'
import { isFinished, type WorkerRecord } from '../engine/record.js'
import { closedError, LimitError, NonRetryableError } from '../support/errors.js'
import { after } from '../support/timers.js'
import { type Definition, draftOf, startLimits, type Target } from './definition.js'
import { isCurrent, standIn } from './freshness.js'
import type { Runner } from './runner.js'
import type { JobSettings } from './settings.js'
import type { Limits } from './types.js'
import type { Watcher } from './watcher.js'
import { toWorker, WorkerError } from './worker.js'

interface Services {
  engine: Engine
  watcher: Watcher
  runner: Runner
  definitions: Map<string, Definition>
  options: { defaults: JobSettings; limits: Required<Limits> }
}

/** What can be done to a Worker. Routes, the dashboard and the user's own calls all come here. */
export class Runs {
  readonly #services: Services
  readonly #engine: Engine
  readonly #positions = new Map<string, Promise<number | undefined>>()

  constructor(services: Services) {
    this.#services = services
    this.#engine = services.engine
  }

  async get(id: string): Promise<WorkerRecord | undefined> {
    const record = await this.#engine.get(id)
    return record && (!isFinished(record) || record.keepUntil > Date.now()) ? record : undefined
  }

  /** The run that answers for a key: the latest, or else a stale one that visitors still get. */
  async current(key: string): Promise<WorkerRecord | undefined> {
    const found = await this.#engine.find(key)
    const now = Date.now()
    return found.latest && isCurrent(found.latest, now) ? found.latest : standIn(found, now)
  }

  start(target: Target, { delay, owed }: { delay?: number; owed?: boolean } = {}): Promise<WorkerRecord> {
    const draft = draftOf(target)
    draft.owed ||= owed ?? false
    return this.#start({ draft, delay, limits: startLimits(target.definition) })
  }

  /** Starts a failed or cancelled Worker's job again at once. If someone else just did, gives that run. */
  retry(record: WorkerRecord): Promise<WorkerRecord> {
    if (!isFinished(record) || record.state === 'succeeded') return Promise.resolve(record)
    const { definitions, options } = this.#services
    const definition = definitions.get(record.name) ?? { settings: options.defaults, limits: options.limits }
    const draft = { ...record, owed: record.ttl === 0 }
    return this.#start({ draft, replace: record.id, limits: startLimits(definition) })
  }

  /** A run that has been superseded goes alone; any other takes the whole key with it. */
  async reset(id: string): Promise<boolean> {
    const record = await this.get(id)
    if (!record) return false
    const found = await this.#engine.find(record.key)
    const superseded = found.latest?.id !== id && standIn(found, Date.now())?.id !== id
    return this.#engine.remove(record.key, superseded ? id : undefined)
  }

  /** A Worker's place in the queue, counted at most once a second however many pages ask. */
  position(record: WorkerRecord): Promise<number | undefined> {
    if (this.#positions.size === 0) after(1000, () => this.#positions.clear())
    const position = this.#positions.get(record.id) ?? this.#engine.position(record).catch(() => undefined)
    this.#positions.set(record.id, position)
    return position
  }

  /** Marks an outcome as shown, so that from now on its `ttl` alone decides. */
  async shown(record: WorkerRecord): Promise<void> {
    // Failing to is no reason to withhold the page: at worst it is shown once more.
    if (record.owed) await this.#engine.keep(record.id, { owed: false }).catch(() => {})
  }

  /** Gives the Worker once it has succeeded. */
  async wait(target: Target, signal: AbortSignal | undefined): Promise<WorkerRecord> {
    signal?.throwIfAborted()
    const { runner, watcher } = this.#services
    // Before the first await, as the caller may go on to change its input.
    const request = { draft: draftOf(target), limits: startLimits(target.definition) }
    const current = (await this.#engine.find(target.key)).latest
    const started = current && isCurrent(current, Date.now()) ? current : await this.#start(request)

    const record = isFinished(started)
      ? started
      : await runner.aside(async (attempt) => {
          if (attempt?.record.id === started.id) {
            throw new NonRetryableError(
              `Job "${started.name}" waits for its own Worker, which would never end`,
            )
          }
          const signals = [signal, attempt?.signal]
          const last = await watcher.until(started, isFinished, { signals })
          if (!last || isFinished(last)) return last
          throw signals.find((one) => one?.aborted)?.reason ?? closedError()
        })

    if (!record) throw new WorkerError('reset', toWorker(started))
    await this.shown(record)
    if (record.state === 'succeeded') return record
    throw new WorkerError(record.state === 'cancelled' ? 'cancelled' : 'failed', toWorker(record))
  }

  async #start(request: StartRequest): Promise<WorkerRecord> {
    const result = await this.#engine.start(request)
    if ('record' in result) return result.record
    const { refused, activeId } = result
    const option = refused === 'maxActivePerScope' ? refused : `limits.${refused}`
    const message = `Job "${request.draft.name}" has reached ${option} (${request.limits[refused]})`
    // A public Worker may be a stranger's, and its id all that guards its result.
    throw new LimitError(refused, message, request.draft.scope ? activeId : undefined)
  }
}
