import { type Outcome, withCookies } from '../engine/lifecycle.js'
import type { Retried, Wait, WorkerRecord } from '../engine/record.js'
import { retriesOf } from '../engine/waits.js'
import type { AttemptTools, Definition, Execute, ResultWriter } from '../jobs/definition.js'
import { hasOutputFromWait } from '../jobs/live-progress.js'
import { needsTakeover, takeover } from '../jobs/takeover.js'
import type { Job } from '../jobs/types.js'
import { PausableTimer } from '../support/timers.js'
import { type Abort, Abortable, abortBy, whyLost, withSignal } from './abort-reasons.js'
import { safeToAwaitLate } from './abort-rejections.js'
import type { AttemptServices, AttemptState } from './attempt-state.js'
import type { EventLoopBudget } from './event-loop-budget.js'
import { isMalformed } from './merge-progress.js'
import { checkOutput } from './output/plain-text.js'
import { ProgressSaver } from './progress-saver.js'
import { afterFailure } from './retry.js'
import { RetryingStorage } from './retrying-storage.js'
import { Steps } from './steps/steps.js'
import { type WaitFor, waitForOf } from './waits/wait-for.js'
import { Waits } from './waits/waits.js'

/** Runs `wait` without the attempt's slot and its place under a cap, and takes both back afterwards. */
export type StepAside = <T>(wait: () => Promise<T>, about?: Wait) => Promise<T>

const MALFORMED_PROGRESS =
  'job.progress() takes { done: number, total: number, message: string }, and ignores the rest'

/** One try at a job: from the claim, through the job's code, to the saved outcome. */
export class Attempt extends Abortable implements AttemptState {
  record: WorkerRecord
  readonly definition: Definition
  readonly services: AttemptServices
  readonly budget: EventLoopBudget
  readonly forgotten: readonly string[]
  readonly work = { begun: 0, settled: 0 }
  /** No outcome means that the Worker was taken from this attempt, or that `toForget` is set. */
  readonly whenEnded: Promise<Outcome | undefined>
  /** Set if it ended so that the job can begin again, with these steps' failures forgotten. */
  toForget: string[] | undefined
  readonly #storage: RetryingStorage
  #madeSaver: ProgressSaver | undefined
  #madeSteps: Steps | undefined
  #madeWaits: Waits | undefined
  #madeWaitFor: WaitFor | undefined
  #stepAside: StepAside | undefined
  #timeout: PausableTimer | undefined
  #unwatch: (() => void) | undefined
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
    super()
    this.record = record
    this.definition = definition
    this.services = services
    this.budget = budget
    this.forgotten = forgotten
    this.whenEnded = new Promise((resolve) => {
      this.#end = resolve
    })
    this.#storage = new RetryingStorage(this)
  }

  /** `whenEnded` resolves when the job ends or is aborted, though code that ignores its signal may go on. */
  begin(execute: Execute, enter: AttemptTools['enter'], stepAside: StepAside): void {
    this.#stepAside = stepAside
    const isFirst = this.forgotten.length === 0
    // This replaces what the job showed before it began again.
    if (!isFirst) this.#saver().liveChanged()
    this.#unwatch = this.services.watcher.watch(this.record, (next) => this.#check(next), isFirst)
    void this.budget.run(() => this.asyncContext.runInAsyncScope(this.#run, this, execute, enter))
  }

  /** Gives the outcome that it tried to save, which is a failure if there was no room for the result. */
  async save(given: Outcome): Promise<Outcome> {
    const { logger } = this.services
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
        this.abortSignal(abortBy('failure'))
        saved = await this.#storage.saveOutcome(outcome)
      }
      const err = this.#thrown
      if (!saved)
        logger.info(this.about(), 'An outcome was discarded, as its attempt no longer held the Worker')
      else if (outcome.type === 'failed') logger.error(this.about({ err }), 'A job failed')
      else if (outcome.type === 'retry') logger.warn(this.about({ err }), 'A job failed, and will be retried')
    } catch (err) {
      logger.error(this.about({ err }), 'An outcome could not be saved')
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
    this.abort(abortBy('shutdown'), { type: 'released', wait })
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

  /** The latest retries of this job, of the steps that the calling code is inside, and of the jobs that waited for it. */
  retries(): Retried | undefined {
    return retriesOf(this.record, this.#madeSteps?.retriedAt())
  }

  abort(abort: Abort, outcome?: Outcome): void {
    if (this.ended) return
    this.#finish(outcome)
    this.abortSignal(abort)
  }

  beginAgainWithout(failedSteps: string[] = []): void {
    if (this.ended || failedSteps.length === 0) return
    this.toForget = [...this.forgotten, ...failedSteps]
    this.abort(abortBy('failure', 'The job begins again, to run a step whose error could not be replayed'))
  }

  about(more?: object): object {
    return { job: this.record.name, id: this.record.id, attempt: this.record.attempt, ...more }
  }

  async #run(execute: Execute, enter: AttemptTools['enter']): Promise<void> {
    if (this.ended) return
    const { record, definition } = this
    const { timeout } = definition.settings
    const storage = this.#storage
    if (timeout < Infinity) this.#timeout = new PausableTimer(timeout, () => this.#timedOut())
    this.#timeout?.run()
    try {
      // The replay writes it again.
      if (hasOutputFromWait(record)) await storage.releaseOutput()
      const loading = storage.loadInput()
      const input = loading instanceof Promise ? await loading : loading
      if (needsTakeover(record, definition))
        await storage.saveFields(await takeover(record, definition, input))
      if (this.ended) return
      const result = await execute({
        input,
        job: this.#job(),
        enter,
        newWriter: (what) => this.#resultWriter(what),
        storeValue: (encoded) => storage.storeValue(encoded),
        saveCookies: async (cookies) => {
          if (cookies.length > 0 || this.record.extras.submission?.cookies)
            await storage.saveFields(withCookies(this.record, cookies))
        },
      })
      this.beginAgainWithout(this.#madeSteps?.failures.misleading())
      if (!this.ended) this.#finish({ type: 'succeeded', result })
    } catch (thrown) {
      this.#fail(thrown)
    }
  }

  #job(): Job {
    return withSignal(this, {
      id: this.record.id,
      attempt: this.record.attempt,
      progress: (update) => {
        if (this.ended) return
        if (isMalformed(update)) this.services.warn(this.about(), MALFORMED_PROGRESS)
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
    })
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
    this.#madeSaver ??= new ProgressSaver(this.record, this.#storage)
    if (this.ended) this.#madeSaver.stop()
    return this.#madeSaver
  }

  #steps(): Steps {
    this.#madeSteps ??= new Steps(this, this.#storage, this.#saver())
    return this.#madeSteps
  }

  #waitFor(): WaitFor {
    this.#madeWaitFor ??= waitForOf(this.record.name, this, {
      isInStep: () => this.#steps().isInStep,
      fail: (error) => this.#fail(error),
      wait: (...args) => {
        this.#madeWaits ??= new Waits(this, this.#storage, this.#steps())
        return this.#madeWaits.run(...args)
      },
    })
    return this.#madeWaitFor
  }

  #check(current: WorkerRecord | undefined): void {
    if (current?.token !== this.record.token) this.abort(abortBy(whyLost(current)))
    else this.#madeWaits?.recordChanged()
  }

  #fail(thrown: unknown): void {
    this.beginAgainWithout(this.#madeSteps?.failures.misleading(thrown))
    if (!this.ended) this.abort(abortBy('failure'), this.#failure(thrown))
  }

  #timedOut(): void {
    const { name, settings } = this.definition
    const abort = abortBy('timeout', `Job "${name}" took longer than its timeout of ${settings.timeout} ms`)
    this.abort(abort, this.#failure(abort.reason))
  }

  #failure(thrown: unknown): Outcome {
    this.#thrown = thrown
    this.#madeSaver?.steps.attemptFailed(thrown)
    return afterFailure(thrown, this.record.failures + 1, this.definition.settings)
  }

  #finish(outcome: Outcome | undefined): void {
    this.ended = true
    this.#end?.(outcome)
    this.#unwatch?.()
    this.#timeout?.pause()
    this.#madeSaver?.stop()
  }
}
