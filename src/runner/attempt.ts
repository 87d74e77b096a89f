import type { Engine } from '../engine/engine.js'
import { type Outcome, withCookies } from '../engine/lifecycle.js'
import type { Retried, Wait, WorkerRecord } from '../engine/record.js'
import { retriesOf } from '../engine/waits.js'
import type { ChunkReader } from '../jobs/chunk-reader.js'
import type { AttemptTools, Definition, Execute, ResultWriter } from '../jobs/definition.js'
import { hasOutputFromWait } from '../jobs/live-progress.js'
import { sentName } from '../jobs/stored-step.js'
import { needsTakeover, takeover } from '../jobs/takeover.js'
import type { Job } from '../jobs/types.js'
import type { Watcher } from '../jobs/watcher.js'
import { currentAsyncContext } from '../support/async-context.js'
import type { Logger } from '../support/logger.js'
import { after } from '../support/timers.js'
import { type Abort, abortBy, whyLost } from './abort-reasons.js'
import { safeToAwaitLate } from './abort-rejections.js'
import type { EventLoopBudget } from './event-loop-budget.js'
import { isMalformed } from './merge-progress.js'
import { checkOutput } from './output/plain-text.js'
import { PausableTimer } from './pausable-timer.js'
import { ProgressSaver } from './progress-saver.js'
import { afterFailure } from './retry.js'
import { RetryingStorage } from './retrying-storage.js'
import { Steps, type StepsOwner } from './steps/steps.js'
import { type WaitFor, waitForOf } from './waits/wait-for.js'
import { Waits, type WaitsOwner } from './waits/waits.js'

export interface AttemptServices {
  engine: Engine
  reader: ChunkReader
  watcher: Watcher
  logger: Logger
  warn: Logger['warn']
}

/** Runs `wait` without the attempt's slot and its place under a cap, and takes both back afterwards. */
export type StepAside = <T>(wait: () => Promise<T>, about?: Wait) => Promise<T>

const MALFORMED_PROGRESS =
  'job.progress() takes { done: number, total: number, message: string }, and ignores the rest'

/** A cancel between the claim and the watch would be missed, so a job that lasts this long reads its record again. */
const RECHECK_AFTER = 20

/** One try at a job: from the claim, through the job's code, to the saved outcome. */
export class Attempt implements StepsOwner, WaitsOwner {
  readonly work = { begun: 0, settled: 0 }
  readonly forgotten: readonly string[]
  readonly whenEnded: Promise<Outcome | undefined>
  /** Set if it ended so that the job can begin again, with these steps' failures forgotten. */
  toForget: string[] | undefined
  readonly #definition: Definition
  readonly #services: AttemptServices
  readonly #budget: EventLoopBudget
  /** A copy of the caller's, so that a job's `enterWith()` reaches no other job. */
  readonly #asyncContext = currentAsyncContext()
  readonly #storage: RetryingStorage
  #controller: AbortController | undefined
  #aborted: Abort | undefined
  #madeSaver: ProgressSaver | undefined
  #madeSteps: Steps | undefined
  #madeWaits: Waits | undefined
  #madeWaitFor: WaitFor | undefined
  #stepAside: StepAside | undefined
  #timeout: PausableTimer | undefined
  #isWaitingInMemory = false
  #isClosing = false
  #end: ((outcome: Outcome | undefined) => void) | undefined
  #thrown: unknown

  constructor(
    record: WorkerRecord,
    definition: Definition,
    services: AttemptServices,
    budget: EventLoopBudget,
    forgotten: readonly string[] = [],
  ) {
    this.forgotten = forgotten
    this.whenEnded = new Promise((resolve) => {
      this.#end = resolve
    })
    this.#definition = definition
    this.#services = services
    this.#budget = budget
    this.#storage = new RetryingStorage(record, definition.limits, services, {
      assertLive: () => this.assertLive(),
      lost: (by) => this.#abort(abortBy(by)),
      outputDropped: (err) => services.warn(this.#about({ err }), 'Output was dropped'),
      saveFailed: (err) =>
        services.logger.warn(this.#about({ err }), 'A save failed, and will be tried again'),
    })
  }

  get record(): WorkerRecord {
    return this.#storage.record
  }

  set record(record: WorkerRecord) {
    this.#storage.record = record
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    return this.#controller.signal
  }

  get ended(): boolean {
    return !this.#end
  }

  /**
   * Resolves when the job ends or is aborted, though code that ignores its signal may go on.
   * No outcome means that the Worker was taken from this attempt, or that `toForget` is set.
   */
  async run(
    execute: Execute,
    enter: AttemptTools['enter'],
    stepAside: StepAside,
  ): Promise<Outcome | undefined> {
    this.#stepAside = stepAside
    const { record } = this
    const { watcher } = this.#services
    const { timeout } = this.#definition.settings
    // This replaces what the job showed before it began again.
    if (this.forgotten.length > 0) this.#saver().liveChanged()
    const unwatch = watcher.watch(record, (next) => this.#check(next), true)
    const cancelRecheck = after(RECHECK_AFTER, () => watcher.reread(record.id))

    const begin = async (): Promise<void> => {
      if (this.ended) return
      if (timeout < Infinity) this.#timeout = new PausableTimer(timeout, () => this.#timedOut())
      this.#timeout?.run()
      const storage = this.#storage
      // The replay writes it again.
      if (hasOutputFromWait(record)) await storage.releaseOutput()
      const input = storage.loadInput()
      const loaded = input instanceof Promise ? await input : input
      if (needsTakeover(record, this.#definition))
        await storage.saveFields(await takeover(record, this.#definition, loaded))
      if (this.ended) return
      const result = await execute({
        input: loaded,
        job: this.#job(),
        enter,
        newWriter: (what) => this.#resultWriter(what),
        storeValue: (encoded) => storage.storeValue(encoded),
        saveCookies: async (cookies) => {
          if (cookies.length > 0 || this.record.extras.submission?.cookies)
            await storage.saveFields(withCookies(this.record, cookies))
        },
      })
      if (!this.#wasMisled()) this.#finish({ type: 'succeeded', result })
    }
    this.#budget.run(() => this.#asyncContext.runInAsyncScope(begin)).catch((thrown) => this.#fail(thrown))
    const outcome = await this.whenEnded
    unwatch()
    cancelRecheck()
    this.#timeout?.pause()
    this.#madeSaver?.stop()
    return outcome
  }

  /** Gives the outcome that it tried to save, which is a failure if there was no room for the result. */
  async save(given: Outcome): Promise<Outcome> {
    const { logger } = this.#services
    const saver = this.#madeSaver
    let outcome = given
    try {
      if (saver) {
        // The outcome matters more than the end of the output.
        if (given.type !== 'retry' && given.type !== 'released') await saver.flushOutput().catch(() => {})
        outcome = { ...given, progress: saver.last() }
      }
      let saved = await this.#storage.saveOutcome(outcome)
      if (saved === 'full') {
        outcome = { ...this.#failure(this.#storage.fullError()), progress: outcome.progress }
        this.#abortSignal(abortBy('failure'))
        saved = await this.#storage.saveOutcome(outcome)
      }
      const err = this.#thrown
      if (!saved)
        logger.info(this.#about(), 'An outcome was discarded, as its attempt no longer held the Worker')
      else if (outcome.type === 'failed') logger.error(this.#about({ err }), 'A job failed')
      else if (outcome.type === 'retry')
        logger.warn(this.#about({ err }), 'A job failed, and will be retried')
    } catch (err) {
      logger.error(this.#about({ err }), 'An outcome could not be saved')
    }
    return outcome
  }

  /** Call it last. */
  close(): void {
    this.#storage.close()
  }

  /** Hands the Worker back to the queue, at no cost in retries. */
  shutDown(): void {
    this.#storage.stopRetrying()
    const wait = this.record.kind === 'wrapped' ? this.#madeWaits?.current : undefined
    this.#abort(abortBy('shutdown'), { type: 'released', wait })
  }

  /** A wait may last for days, so from now on a handler that waits in memory is given no time to finish. */
  closeBegan(): void {
    this.#isClosing = true
    if (this.#isWaitingInMemory) this.shutDown()
  }

  /** For a step or a `.wait()`, just before the job gets its promise. A wait for a value lets those finish first. */
  handOut<T>(promise: Promise<T>): Promise<T> {
    const settled = (): void => {
      this.work.settled++
      this.#madeWaits?.workSettled()
    }
    this.work.begun++
    promise.then(settled, settled)
    return safeToAwaitLate(promise, this)
  }

  suspend(wait: Wait): void {
    this.#abort(abortBy('wait'), { type: 'suspended', wait, sentAs: sentName(wait.name) })
  }

  async waitInMemory(wait: Wait, until: () => Promise<void>): Promise<void> {
    if (this.#isClosing) return this.shutDown()
    this.#timeout?.pause()
    const waiting = async (): Promise<void> => {
      this.#isWaitingInMemory = true
      await until().finally(() => {
        this.#isWaitingInMemory = false
      })
    }
    try {
      await this.#stepAside?.(waiting, wait)
    } finally {
      if (!this.ended) this.#timeout?.run()
    }
  }

  assertLive(): void {
    if (this.ended) throw this.signal.reason ?? new Error('job.step() was called after its job had ended')
  }

  async beginStep<T>(fn: () => T | Promise<T>): Promise<T> {
    // A process that wakes from a freeze must not begin a step that its successor has stored.
    await this.#storage.confirmToken()
    return this.#budget.run(() => {
      this.assertLive()
      return fn()
    })
  }

  /** The latest retries of this job, of the steps that the calling code is inside, and of the jobs that waited for it. */
  retries(): Retried | undefined {
    return retriesOf(this.record, this.#madeSteps?.retriedAt())
  }

  stepFailed(step: string, err: unknown, willRetry: boolean): void {
    const { logger } = this.#services
    if (willRetry) logger.warn(this.#about({ step, err }), 'A step failed, and will be tried again')
    else logger.info(this.#about({ step, err }), 'A step failed')
  }

  beginAgain(forget: string[]): void {
    if (this.ended) return
    this.toForget = [...this.forgotten, ...forget]
    this.#abort(abortBy('failure', 'The job begins again, to run a step whose error could not be replayed'))
  }

  #wasMisled(thrown?: unknown): boolean {
    const misleading = this.#madeSteps?.misleadingFailures(thrown) ?? []
    if (misleading.length > 0) this.beginAgain(misleading)
    return misleading.length > 0
  }

  #job(): Job {
    const attempt = this
    return {
      id: this.record.id,
      attempt: this.record.attempt,
      get signal() {
        return attempt.signal
      },
      get abortedBy() {
        return attempt.#aborted?.by
      },
      progress: (update) => {
        if (this.ended) return
        if (isMalformed(update)) this.#services.warn(this.#about(), MALFORMED_PROGRESS)
        this.#saver().progress(update)
        if (this.#saver().isReplaying) this.#steps().checkReplay()
      },
      write: (text) => {
        checkOutput(text)
        if (!this.ended && text.length > 0) this.#steps().write(text)
      },
      step: (name, fn, options) => this.handOut(this.#steps().run(name, fn, options)),
      waitFor: (...args) => this.#waitFor()(...args),
      fail: (error) => this.#fail(error),
    }
  }

  #resultWriter(what: string): ResultWriter {
    const writer = this.#storage.newWriter(what)
    let isLive = false
    return {
      write: async (bytes) => {
        await writer.write(bytes)
        if (isLive) this.#saver().liveChanged()
      },
      unstored: () => (isLive ? undefined : writer.unstored()),
      end: () => writer.end(),
      goLive: (head) => {
        isLive = true
        this.#saver().showResponse(writer, head)
      },
    }
  }

  // Most jobs need none of these, so they are made at first use.
  #saver(): ProgressSaver {
    this.#madeSaver ??= new ProgressSaver(this.record, this.#storage, this.#definition.limits.outputSize)
    if (this.ended) this.#madeSaver.stop()
    return this.#madeSaver
  }

  #steps(): Steps {
    this.#madeSteps ??= new Steps(this.#definition, this.#storage, this.#saver(), this)
    return this.#madeSteps
  }

  #waits(): Waits {
    this.#madeWaits ??= new Waits(this.#storage, this.#steps(), this)
    return this.#madeWaits
  }

  #waitFor(): WaitFor {
    this.#madeWaitFor ??= waitForOf(this.record.name, this, {
      isInStep: () => this.#steps().isInStep,
      fail: (error) => this.#fail(error),
      wait: (...args) => this.#waits().run(...args),
    })
    return this.#madeWaitFor
  }

  #check(current: WorkerRecord | undefined): void {
    if (current?.token !== this.record.token) this.#abort(abortBy(whyLost(current)))
    else this.#madeWaits?.recordChanged()
  }

  #fail(thrown: unknown): void {
    if (!this.ended && !this.#wasMisled(thrown)) this.#abort(abortBy('failure'), this.#failure(thrown))
  }

  #timedOut(): void {
    const { name, settings } = this.#definition
    const abort = abortBy('timeout', `Job "${name}" took longer than its timeout of ${settings.timeout} ms`)
    this.#abort(abort, this.#failure(abort.reason))
  }

  #failure(thrown: unknown): Outcome {
    this.#thrown = thrown
    this.#madeSaver?.steps.attemptFailed(thrown)
    return afterFailure(thrown, this.record.failures + 1, this.#definition.settings)
  }

  #finish(outcome: Outcome | undefined): void {
    this.#end?.(outcome)
    this.#end = undefined
  }

  #abort(abort: Abort, outcome?: Outcome): void {
    if (this.ended) return
    this.#finish(outcome)
    this.#abortSignal(abort)
  }

  #abortSignal(abort: Abort): void {
    this.#aborted ??= abort
    this.#controller ??= new AbortController()
    // The job's listeners must not run as whoever cancelled it.
    this.#asyncContext.runInAsyncScope(this.#controller.abort, this.#controller, abort.reason)
  }

  #about(more?: object): object {
    return { job: this.record.name, id: this.record.id, attempt: this.record.attempt, ...more }
  }
}
