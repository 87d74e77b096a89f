import { setTimeout as sleep } from 'node:timers/promises'
import { NAME_RULE } from '../../jobs/defaults.js'
import type { LabelledStep } from '../../jobs/live-progress.js'
import { decode, encodeOutput } from '../../jobs/serialize.js'
import type { StoredStep } from '../../jobs/stored-step.js'
import type { StepOptions } from '../../jobs/types.js'
import { TransientStorage } from '../../support/async-context.js'
import { check, checkOptions, func, text, wholeNumber } from '../../support/check-options.js'
import { isNonRetryable, NonRetryableError } from '../../support/errors.js'
import type { AttemptState } from '../attempt-state.js'
import { reviveError } from '../error-copy.js'
import { PlainText } from '../output/plain-text.js'
import type { ProgressSaver } from '../progress-saver.js'
import { backoffDelay } from '../retry.js'
import type { RetryingStorage } from '../retrying-storage.js'
import { CaughtFailures, type Failure } from './caught-failures.js'
import { KeptOutput } from './kept-output.js'
import { StepTry } from './step-try.js'

/** One call of `job.step()`. */
interface Call extends StepOptions {
  name: string
  /** How often the job has called this step before, and caught its failure. */
  nth: number
  latestTry: StepTry
  /** Set until it settles. */
  underWay?: Promise<unknown>
}

const RULES = { label: text, retries: wholeNumber(0) }

const enclosing = new TransientStorage<{ owner: Steps; step: StepTry } | undefined>()

/** The steps of one attempt: it runs each, or replays what was stored of it. */
export class Steps {
  readonly failures: CaughtFailures
  readonly #attempt: AttemptState
  readonly #storage: RetryingStorage
  readonly #saver: ProgressSaver
  readonly #keptOutput: KeptOutput
  readonly #root: StepTry
  readonly #calls = new Map<string, Call>()
  /** That of the step which ended last, as the next one may complete its character or its code. */
  #spareDecoder: PlainText | undefined
  #order = 0
  #underWay = 0
  #stored: Promise<Map<string, string>> | undefined
  #storedEarlier = 0
  #leftToReplay = Infinity

  constructor(attempt: AttemptState, storage: RetryingStorage, saver: ProgressSaver) {
    this.#attempt = attempt
    this.#storage = storage
    this.#saver = saver
    this.#keptOutput = new KeptOutput(storage)
    this.failures = new CaughtFailures(attempt, storage, this.#keptOutput)
    this.#root = this.#newTry('', undefined, 0)
  }

  /** When the latest retry began of any step that the calling code is inside. */
  retriedAt(): number | undefined {
    return Math.max(...this.#enclosing().path.map(({ retriedAt = 0 }) => retriedAt)) || undefined
  }

  /** Call it at each report of progress. With no stored step left, the job is really where it says. */
  checkReplay(): void {
    if (this.#leftToReplay <= 0) this.#saver.endReplay(true)
    else
      this.#load().then(
        () => this.#storedEarlier === 0 && this.#saver.endReplay(false),
        () => {},
      )
  }

  write(piece: string | Uint8Array): void {
    const step = this.#enclosing()
    if (!step.decoder) {
      step.decoder = this.#spareDecoder ?? new PlainText()
      this.#spareDecoder = undefined
    }
    this.#show(step, step.decoder.from(piece))
  }

  async run<T>(name: string, fn: () => T | Promise<T>, given: StepOptions = {}): Promise<T> {
    check('job.step(): the name', name, NAME_RULE)
    check('job.step(): the second argument', fn, func)
    const options = checkOptions('job.step()', given, RULES)
    const earlier = this.#calls.get(name)
    const call = this.#register(name, options, earlier)
    const settling = this.#settle(call, fn, earlier)
    call.underWay = settling
    this.#underWay++
    try {
      // The first attempt gets a copy too, so that it sees exactly what a later one would.
      return decode(await settling) as T
    } catch (error) {
      call.latestTry.failed = true
      throw error
    } finally {
      this.#underWay--
      call.underWay = undefined
    }
  }

  get isInStep(): boolean {
    return this.#enclosing() !== this.#root
  }

  /**
   * Like a step, a wait shows that the job has got past the failures before it, which `pass` stores.
   * `stored` is all that earlier attempts and sends had left when this attempt first looked.
   */
  async reachWait(name: string): Promise<{ stored: ReadonlyMap<string, string>; pass(): Promise<void> }> {
    const asStep = this.#newTry(name, this.#root)
    const stored = await this.#load()
    this.#attempt.assertLive()
    this.failures.called(name)
    if (stored.has(name)) this.#leftToReplay--
    return { stored, pass: () => this.failures.storeBefore(asStep) }
  }

  /** The replay ends here. It throws if the job has to begin again, as a replayed error may have led it astray. */
  async beforeNewWork(): Promise<void> {
    this.#attempt.beginAgainWithout(await this.failures.misleadingBeforeNewStep())
    this.#attempt.assertLive()
    this.#saver.endReplay(this.#storedEarlier > 0)
  }

  /** A name may be used again after its step has failed, or by another try of the step around it. */
  #register(name: string, options: StepOptions, earlier: Call | undefined): Call {
    const inside = this.#enclosing()
    const call: Call = { ...options, name, nth: 0, latestTry: this.#newTry(name, inside) }
    const before = earlier?.latestTry
    if (earlier && before) {
      const isLeftOver = inside.isOver && before.parent !== this.#root
      if (!before.isOver && !isLeftOver) {
        throw new NonRetryableError(
          `The name of ${this.#describe(name)} is used twice. In a loop, add the index to it.`,
        )
      }
      if (!before.isOver) return call
      if (before.failed) call.latestTry.retriedAt = Date.now()
      if (before.failed && !before.parent?.isWithdrawn) call.nth = earlier.nth + 1
      this.#withdraw(before)
    }
    this.#calls.set(name, call)
    return call
  }

  async #settle(call: Call, fn: () => unknown, earlier: Call | undefined): Promise<string> {
    // A try that has failed may have left this very step running.
    if (earlier?.underWay && !earlier.latestTry.failed) await earlier.underWay
    const stored = (await this.#load()).get(call.name)
    this.#attempt.assertLive()
    this.failures.called(call.name)
    const step = stored === undefined ? undefined : await this.#storage.loadStep(stored)
    const mayHaveFailed =
      call.nth < (step ? (step.failedBefore ?? 0) : Infinity) && (!earlier || call.nth > 0)
    // A retry tries the failed steps inside it again, even those that the try before it did not reach.
    const failure =
      mayHaveFailed && !call.latestTry.isInRetry ? this.failures.find(call.name, call.nth) : undefined
    if (failure) return this.#replayFailure(call, failure)
    if (step) {
      if (!earlier || earlier.latestTry.failed) this.#leftToReplay--
      return this.#replay(call, step)
    }

    await this.beforeNewWork()
    return this.#execute(call, fn)
  }

  #load(): Promise<Map<string, string>> {
    this.#stored ??= this.#storage.loadSteps().then(async (all) => {
      // What a failed try has left running has to stay known as such between steps too.
      void enclosing.during(undefined, () => this.#attempt.whenEnded)
      const { size } = await this.failures.load(all)
      this.#storedEarlier = size
      this.#leftToReplay = size || Infinity
      return new Map(all.map(({ name, value }) => [name, value]))
    })
    return this.#stored
  }

  async #replay(call: Call, step: StoredStep): Promise<string> {
    await this.failures.storeBefore(call.latestTry)
    await this.#showAgain(call, step, (listed) => this.#saver.steps.succeeded(listed, step.duration ?? 0))
    return step.value
  }

  async #replayFailure(call: Call, stored: Failure): Promise<never> {
    const error = reviveError(stored.failure.error)
    await this.#showAgain(call, stored, (listed) => this.#saver.steps.failed(listed, error, stored.duration))
    this.failures.replayed(stored)
    throw error
  }

  async #showAgain(
    { name, label, latestTry }: Call,
    step: StoredStep,
    end: (listed: LabelledStep) => void,
  ): Promise<void> {
    const output = await this.#keptOutput.load(latestTry, step)
    this.#attempt.assertLive()
    this.#show(latestTry, output)
    latestTry.output.take()
    if (!label) return
    end(this.#saver.steps.begin(name, label))
    this.#saver.liveChanged()
  }

  async #execute(call: Call, fn: () => unknown): Promise<string> {
    const { name, label, nth } = call
    const { steps } = this.#saver
    const listed = label ? steps.begin(name, label) : undefined
    if (listed) this.#saver.liveChanged()
    const step: StoredStep = { value: '', failedBefore: nth || undefined }
    try {
      const result = await this.#withRetries(call, fn)
      step.value = encodeOutput(
        result,
        `The value of ${this.#describe(name)}`,
        this.#storage.limits.resultSize,
      )
      if (listed) step.duration = Date.now() - listed.startedAt
      if (listed) steps.succeeded(listed, step.duration ?? 0)
    } catch (error) {
      if (this.#attempt.ended) throw error
      if (listed) steps.failed(listed, error)
      const parallel = this.#underWay >= call.latestTry.path.length
      const duration = listed?.duration
      this.failures.add({ step: call.latestTry, nth, order: ++this.#order, parallel, duration }, error)
      this.#attempt.services.logger.info(this.#attempt.about({ step: name, err: error }), 'A step failed')
      throw error
    } finally {
      if (listed) this.#saver.liveChanged()
    }

    // A step that the job did not wait for may end after it, and is then dropped without an error.
    await this.#store(call.latestTry, step).catch((error) => {
      if (!this.#attempt.ended) throw error
    })
    this.#attempt.signal.throwIfAborted()
    return step.value
  }

  async #store(done: StepTry, step: StoredStep): Promise<void> {
    this.#spareDecoder = done.decoder ?? this.#spareDecoder
    done.decoder = undefined
    await this.failures.storeBefore(done)
    const stored = await this.#storage.saveStep(done.name, {
      ...step,
      ...(await this.#keptOutput.keep(done)),
    })
    // The step around it may be tried again.
    if (done.parent !== this.#root) (await this.#load()).set(done.name, stored)
  }

  async #withRetries(call: Call, fn: () => unknown): Promise<unknown> {
    for (let failures = 1; ; failures++) {
      const step = call.latestTry
      try {
        return await enclosing.during({ owner: this, step }, () => this.#begin(fn))
      } catch (error) {
        if (failures > (call.retries ?? 0) || isNonRetryable(error) || this.#attempt.ended) throw error
        const about = this.#attempt.about({ step: call.name, err: error })
        this.#attempt.services.logger.warn(about, 'A step failed, and will be tried again')
      }
      // The name stays taken during the backoff.
      call.latestTry = this.#newTry(call.name, step.parent, step.order)
      call.latestTry.isRetry = true
      step.failed = true
      // Each has a signal of its own, as Node warns when many steps listen to the job's.
      const signal = AbortSignal.any([this.#attempt.signal])
      await sleep(backoffDelay(this.#attempt.definition.settings.backoff, failures), undefined, {
        signal,
      }).catch(() => {})
      this.#attempt.assertLive()
      this.#withdraw(step)
      call.latestTry.retriedAt = Date.now()
    }
  }

  async #begin(fn: () => unknown): Promise<unknown> {
    // A process that wakes from a freeze must not begin a step that its successor has stored.
    await this.#storage.confirmToken()
    return this.#attempt.budget.run(() => {
      this.#attempt.assertLive()
      return fn()
    })
  }

  #show(step: StepTry, plainText: string): void {
    if (plainText && step.write(plainText)) this.#saver.write(plainText)
  }

  /** Takes what a failed try wrote off the page. */
  #withdraw(step: StepTry): void {
    if (step.withdraw()) this.#saver.replaceOutput(() => this.#root.output.read())
  }

  #newTry(name: string, parent: StepTry | undefined, order = ++this.#order): StepTry {
    return new StepTry(name, parent, order, this.#storage.limits.outputSize)
  }

  #enclosing(): StepTry {
    const store = enclosing.getStore()
    return store?.owner === this ? store.step : this.#root
  }

  #describe(name: string): string {
    return `step "${name}" of job "${this.#attempt.definition.name}"`
  }
}
