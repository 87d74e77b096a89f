import type { WorkerRecord } from '../engine/record.js'
import { isSuspended } from '../engine/waits.js'
import { check, func, rule } from '../support/check-options.js'
import type { Logger } from '../support/logger.js'
import { toWorker } from './public-worker.js'
import type { LoadedResult, Results } from './results.js'
import type { Worker, WorkerEvent } from './types.js'

const EVENTS: WorkerEvent[] = ['queued', 'started', 'retrying', 'succeeded', 'failed', 'cancelled']

const EVENT_RULE = rule(`one of ${EVENTS.join(', ')}`, (value) => EVENTS.includes(value as WorkerEvent))

export type Observer = (event: WorkerEvent, record: WorkerRecord) => unknown

function eventOf({ state, attempt }: WorkerRecord): WorkerEvent {
  if (state === 'queued') return attempt === 0 ? 'queued' : 'retrying'
  return state === 'running' ? 'started' : state
}

/** Most listeners never look at the result, and a large one takes long to decode. */
function withLazyResult(worker: Worker, load: LoadedResult): Worker {
  const set = (value: unknown): unknown => {
    Object.defineProperty(worker, 'result', { value, writable: true })
    return value
  }
  return Object.defineProperty(worker, 'result', { get: () => set(load()), set })
}

/** Tells listeners of the changes of state that this process makes. */
export class Events {
  readonly #logger: Logger
  readonly #results: Results
  /** Each with the one event that it wants, unless it wants all. */
  readonly #observers = new Map<Observer, WorkerEvent | undefined>()

  constructor(logger: Logger, results: Results) {
    this.#results = results
    this.#logger = logger
  }

  on(wanted: WorkerEvent, listener: (worker: Worker) => unknown): () => void {
    check('workers.on(): the event', wanted, EVENT_RULE)
    check('workers.on(): the listener', listener, func)
    return this.observe((_, record) => {
      const loaded = this.#results.load(record)
      if (loaded instanceof Promise)
        return loaded.then((result) => listener(withLazyResult(toWorker(record), result)))
      return listener(toWorker(record, loaded()))
    }, wanted)
  }

  observe(observer: Observer, wanted?: WorkerEvent): () => void {
    this.#observers.set(observer, wanted)
    return () => void this.#observers.delete(observer)
  }

  emit(record: WorkerRecord): void {
    if (isSuspended(record)) return
    const event = eventOf(record)
    for (const [observer, wanted = event] of this.#observers) {
      if (wanted !== event) continue
      Promise.resolve()
        .then(() => observer(event, record))
        .catch((err) => this.#logger.error({ err, event, job: record.name }, 'An event listener threw'))
    }
  }
}
