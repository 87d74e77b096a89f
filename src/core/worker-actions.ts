import type { Engine } from '../engine/engine.js'
import type { StartRequest } from '../engine/lifecycle.js'
import {
  familyOf,
  isAbandonable,
  isFinished,
  type Retried,
  type Submission,
  type WorkerRecord,
} from '../engine/record.js'
import {
  type Definition,
  familyFor,
  newWorkerFor,
  startLimits,
  type WorkerIdentity,
} from '../jobs/definition.js'
import { expiresQuickly, isCurrent, staleResult } from '../jobs/freshness.js'
import { toWorker, WorkerError } from '../jobs/public-worker.js'
import { decode } from '../jobs/serialize.js'
import { checkTags, encodeMeta } from '../jobs/tags-and-meta.js'
import { andThen } from '../support/and-then.js'
import { closedError, LimitError, NonRetryableError } from '../support/errors.js'
import { after } from '../support/timers.js'
import { currentTrace } from '../support/tracing.js'
import type { Demand } from './demand.js'
import { LargeInputs, type Start } from './large-inputs.js'
import type { Services } from './services.js'
import { Versions } from './versions.js'

interface StartOptions extends Pick<StartRequest, 'delay' | 'inTransaction'> {
  undelivered?: boolean
  rerun?: boolean
  /** Only a request's Worker can be abandoned, and a refresh is background work. Unset for the app's own call. */
  by?: 'request' | 'refresh'
}

const abandonAfterOf = (
  { settings }: Pick<Definition, 'settings'>,
  by: StartOptions['by'],
): number | undefined =>
  by === 'request' && settings.abandonAfter < Infinity ? settings.abandonAfter : undefined

/** Adds what the app's functions say of a new Worker. A defined job's `meta` gets the input as it is stored. */
function described(request: Start, { definition, tags, meta }: WorkerIdentity): Start | Promise<Start> {
  if (!tags && !meta && !definition.metaOf) return request
  const { newWorker, files } = request
  const describe = async (): Promise<Start> => {
    if (tags) newWorker.tags = checkTags(await tags(), newWorker.name)
    const given = meta ? meta() : definition.metaOf?.(decode(newWorker.input, ({ index }) => files?.[index]))
    newWorker.extras.meta = encodeMeta(await given, newWorker.name)
    return request
  }
  return describe()
}

const REDIRECT_TAKES = 5000

/** Automatic retries spare a `NonRetryableError`. */
const failedBefore = (
  { state, finishedAt, extras }: WorkerRecord,
  { automatically = 0, byHand = 0 }: Retried,
): boolean =>
  state === 'failed' && Number(finishedAt) <= Math.max(byHand, extras.nonRetryable ? 0 : automatically)

/** What can be done to a Worker. Routes, the dashboard and the user's own calls all come here. */
export class WorkerActions {
  readonly versions: Versions
  readonly #services: Services & { demand: Demand }
  readonly #largeInputs: LargeInputs
  readonly #engine: Engine
  /** For each run, how many redirected clients are on their way to it. */
  readonly #expected = new Map<string, number>()

  constructor(services: Services & { demand: Demand }) {
    this.#services = services
    this.#engine = services.engine
    this.#largeInputs = new LargeInputs(services)
    this.versions = new Versions(services)
  }

  async get(id: string): Promise<WorkerRecord | undefined> {
    const record = await this.#engine.records.get(id)
    return record && (!isFinished(record) || record.keepUntil > Date.now()) ? record : undefined
  }

  /** The run that answers for an identity: the latest, or else a stale one that visitors still get. */
  async current(identity: WorkerIdentity): Promise<WorkerRecord | undefined> {
    const found = await this.versions.runsFor(identity, await this.#engine.records.find(identity.key))
    const now = Date.now()
    return found.latest && isCurrent(found.latest, now) ? found.latest : staleResult(found, now)
  }

  async start(
    given: WorkerIdentity | Promise<WorkerIdentity>,
    options?: StartOptions,
  ): Promise<WorkerRecord> {
    return andThen(this.prepare(given, options), (request) => this.startPrepared(request))
  }

  /** The half of `start` that calls the app's functions. It uses no storage, so it has no part in the app's transaction. */
  prepare(
    given: WorkerIdentity | Promise<WorkerIdentity>,
    options: StartOptions = {},
  ): Start | Promise<Start> {
    return andThen(given, (identity) => described(this.#requestFor(identity, options), identity))
  }

  startPrepared(request: Start): Promise<WorkerRecord> {
    const { newWorker, limits } = request
    if (newWorker.kind === 'defined') newWorker.trace = currentTrace()
    return this.#largeInputs.start(request).then((result) => {
      if ('record' in result) return result.record
      const { refused, activeId } = result
      const option = refused === 'maxActivePerScope' ? refused : `limits.${refused}`
      const message = `Job "${newWorker.name}" has reached ${option} (${limits[refused]})`
      // A public Worker may be a stranger's, and its id all that guards its result.
      throw new LimitError(refused, message, newWorker.scope ? activeId : undefined)
    })
  }

  /** Starts a submission, or gives the run that it joins or repeats. `replace` is as in a `StartRequest`. */
  async submit(
    identity: WorkerIdentity,
    submission: Submission,
    replace?: string | true,
  ): Promise<WorkerRecord> {
    const newWorker = { ...newWorkerFor(identity), staleFor: 0, extras: { submission } }
    // A repeat with the same `Idempotency-Key` gets a failure for as long as it would get a result.
    if (submission.content) newWorker.failureTtl = newWorker.ttl
    newWorker.undelivered = expiresQuickly(newWorker)
    const { definition } = identity
    const abandonAfter = abandonAfterOf(definition, 'request')
    const request = { newWorker, replace, abandonAfter, limits: startLimits(definition) }
    return andThen(described(request, identity), (ready) => this.startPrepared(ready))
  }

  /** Stops the unfinished run, whichever version has it. Gives that, or else the current run. */
  async cancel(identity: WorkerIdentity): Promise<WorkerRecord | undefined> {
    const { records, transitions } = this.#engine
    const { latest } = await records.find(identity.key, familyFor(identity) ?? identity.key)
    return latest && !isFinished(latest) ? transitions.cancel(latest.id) : this.current(identity)
  }

  /** Starts a failed or cancelled Worker's job again at once. If someone else just did, gives that run. A submission is left as it is. */
  async retry(
    record: WorkerRecord,
    { withoutRequest, by }: Pick<StartOptions, 'by'> & { withoutRequest?: boolean } = {},
  ): Promise<WorkerRecord> {
    if (!isFinished(record) || record.state === 'succeeded' || record.extras.submission) return record
    const { definitions, options } = this.#services
    const definition = definitions.get(record.name) ?? { settings: options.defaults, limits: options.limits }
    const { version, scheduled, meta } = record.extras
    const extras = { version, scheduled, meta, retried: { byHand: Date.now() } }
    const newWorker = { ...record, undelivered: record.ttl === 0, extras }
    const chooseRun = async (): Promise<WorkerRecord | undefined> => {
      const { find } = this.#engine.records
      const { latest } = await find(record.key, familyOf(record))
      const isRetryOfIt = Number(latest?.extras.retried?.byHand) >= Number(record.finishedAt)
      return isRetryOfIt ? latest : (await find(record.key)).latest
    }
    return this.startPrepared({
      newWorker,
      replace: record.id,
      chooseRun,
      withoutRequest,
      abandonAfter: abandonAfterOf(definition, by),
      limits: startLimits(definition),
    })
  }

  /** Deletes every run of the Worker's key, of any version. If a newer run has replaced this one, only this one is deleted. */
  async reset(id: string): Promise<boolean> {
    const { records, transitions } = this.#engine
    const record = await this.get(id)
    if (!record) return false
    const found = await records.find(record.key)
    const superseded = found.latest?.id !== id && staleResult(found, Date.now())?.id !== id
    return superseded ? transitions.remove(record.key, id) : transitions.removeAllVersions(record)
  }

  resetIdentity(identity: WorkerIdentity): Promise<boolean> {
    return this.#engine.transitions.removeAllVersions({ key: identity.key, family: familyFor(identity) })
  }

  /** Keeps the outcome for the next plain visit, however soon it expires. */
  async markUndelivered(record: WorkerRecord): Promise<void> {
    if (record.undelivered || !expiresQuickly(record)) return
    await this.#engine.transitions.retain(record.id, { undelivered: true })
  }

  /** A client that waited is being redirected to its plain URL, and will ask for this outcome without naming it. */
  async expectVisit(record: WorkerRecord): Promise<void> {
    if (!expiresQuickly(record)) return
    const { id } = record
    if (!this.#expected.has(id)) after(REDIRECT_TAKES, () => this.#expected.delete(id))
    this.#expected.set(id, (this.#expected.get(id) ?? 0) + 1)
    await this.#engine.transitions.retain(id, { undelivered: true })
  }

  /** Marks an outcome as shown, so that from now on its `ttl` alone decides. */
  async markDelivered(record: WorkerRecord): Promise<void> {
    const expected = this.#expected.get(record.id) ?? 0
    if (expected > 0) this.#expected.set(record.id, expected - 1)
    if (expected > 1) return
    // The page is sent even if this write fails. At worst it is shown once more.
    if (record.undelivered)
      await this.#engine.transitions.retain(record.id, { undelivered: false }).catch(() => {})
  }

  /** Gives the Worker once it has succeeded. */
  async wait(
    given: WorkerIdentity | Promise<WorkerIdentity>,
    { signal, rerun }: { signal?: AbortSignal; rerun?: boolean } = {},
  ): Promise<WorkerRecord> {
    signal?.throwIfAborted()
    const { runner, watcher, demand } = this.#services
    // The input is encoded before the first await, as the caller may go on to change it.
    const identity = given instanceof Promise ? await given : given
    const request = this.#requestFor(identity, { rerun })
    request.background = !!demand.backgroundCaller
    const started = await this.#currentOrNew(identity, request)

    const record = isFinished(started)
      ? started
      : await runner.withoutSlot(async (attempt) => {
          if (attempt?.record.id === started.id) {
            throw new NonRetryableError(
              `Job "${started.name}" waits for its own Worker, which would never end`,
            )
          }
          const signals = [signal, attempt?.signal]
          const stopWaiting = demand.whileWaitedFor(started)
          const last = await watcher.until(started, isFinished, { signals })
          stopWaiting()
          if (!last || isFinished(last)) return last
          throw signals.find((one) => one?.aborted)?.reason ?? closedError()
        })

    if (!record) throw new WorkerError('reset', toWorker(started))
    await this.markDelivered(record)
    if (record.state === 'succeeded') return record
    throw new WorkerError(record.state === 'cancelled' ? 'cancelled' : 'failed', toWorker(record))
  }

  /** A retry of the job that waits is of no use unless it also tries again what had failed before it. */
  async #currentOrNew(identity: WorkerIdentity, request: Start): Promise<WorkerRecord> {
    const retried = this.#services.runner.currentAttempt?.retries()
    if (retried) request.newWorker.extras.retried = retried
    const start = async (replace = request.replace): Promise<WorkerRecord> =>
      andThen(described({ ...request, replace }, identity), (ready) => this.startPrepared(ready))
    if (request.replace) return start()
    const own = await this.#engine.records.find(identity.key)
    // With no run of its own, the start looks at those of other versions.
    const { latest } = own.latest ? await this.versions.runsFor(identity, own) : own
    // A start exempts the Worker that it joins from `abandonAfter`.
    const record = latest && isCurrent(latest, Date.now()) && !isAbandonable(latest) ? latest : await start()
    return retried && failedBefore(record, retried) ? start(record.id) : record
  }

  #requestFor(
    identity: WorkerIdentity,
    { undelivered = false, delay, inTransaction, rerun, by }: StartOptions,
  ): Start {
    const files: Blob[] = []
    // Only a request looks its Worker up before it starts one.
    const newWorker = newWorkerFor(identity, files, by === undefined)
    newWorker.undelivered ||= undelivered
    return {
      newWorker,
      files,
      delay,
      inTransaction,
      replace: rerun || undefined,
      background: by === 'refresh',
      abandonAfter: abandonAfterOf(identity.definition, by),
      limits: startLimits(identity.definition),
      chooseRun: () => this.current(identity),
    }
  }
}
