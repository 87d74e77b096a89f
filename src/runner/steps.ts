import { setTimeout as sleep } from 'node:timers/promises'
import { NAME_RULE } from '../jobs/defaults.js'
import type { Definition } from '../jobs/definition.js'
import { decode, encodeOutput } from '../jobs/serialize.js'
import type { StoredStep } from '../jobs/stored-step.js'
import type { StepOptions } from '../jobs/types.js'
import { TransientStorage } from '../support/async-context.js'
import { check, checkOptions, func, text, wholeNumber } from '../support/check-options.js'
import { NonRetryableError } from '../support/errors.js'
import type { AttemptStorage } from './attempt-storage.js'
import { RecentText } from './output.js'
import type { Reporter } from './reporter.js'
import { backoffDelay, isNonRetryable } from './retry.js'

/** What the steps need of their attempt. */
export interface StepsOwner {
  readonly signal: AbortSignal
  readonly ended: boolean
  /** Throws once the attempt is over, so that a job which ignores its signal begins no further step. */
  assertLive(): void
  /** Calls a step's function, if the attempt still holds its Worker. */
  beginStep<T>(fn: () => T | Promise<T>): Promise<T>
  stepWillRetry(name: string, error: unknown): void
}

const RULES = { label: text, retries: wholeNumber(0) }

/** The steps that the running code is inside, outermost first, and what each has written. */
const enclosing = new TransientStorage<{ owner: Steps; written: RecentText[] }>()

/** The steps of one attempt. */
export class Steps {
  readonly #definition: Definition
  readonly #storage: AttemptStorage
  readonly #reporter: Reporter
  readonly #owner: StepsOwner
  readonly #begun = new Set<string>()
  #stored: Promise<Map<string, string>> | undefined
  #leftToReplay = Infinity

  constructor(definition: Definition, storage: AttemptStorage, reporter: Reporter, owner: StepsOwner) {
    this.#definition = definition
    this.#storage = storage
    this.#reporter = reporter
    this.#owner = owner
  }

  /** Call it at each report of progress. With no stored step left, the job is really where it says. */
  checkReplay(): void {
    if (this.#leftToReplay === 0) this.#reporter.endReplay(true)
    else
      this.#load().then(
        ({ size }) => size === 0 && this.#reporter.endReplay(false),
        () => {},
      )
  }

  /** Adds to the output, and notes the text for the steps that wrote it, so that skipping them shows it again. */
  write(output: string): void {
    for (const written of this.#enclosing()) written.add(output)
    this.#reporter.write(output)
  }

  async run<T>(name: string, fn: () => T | Promise<T>, given: StepOptions = {}): Promise<T> {
    check('job.step(): the name', name, NAME_RULE)
    check('job.step(): the second argument', fn, func)
    const options = checkOptions('job.step()', given, RULES)
    if (this.#begun.has(name)) {
      throw new NonRetryableError(
        `The name of ${this.#describe(name)} is used twice. In a loop, add the index to it.`,
      )
    }
    this.#begun.add(name)

    const all = await this.#load()
    const stored = all.get(name)
    this.#owner.assertLive()
    if (stored === undefined) this.#reporter.endReplay(all.size > 0)
    const value = await (stored === undefined
      ? this.#execute(name, fn, options)
      : this.#replay(name, stored, options))
    // The first attempt gets a copy too, so that it sees exactly what a later one would.
    return decode(value) as T
  }

  #load(): Promise<Map<string, string>> {
    this.#stored ??= this.#storage.loadSteps().then((steps) => {
      if (steps.length > 0) this.#leftToReplay = steps.length
      return new Map(steps.map((step) => [step.name, step.value]))
    })
    return this.#stored
  }

  async #replay(name: string, stored: string, { label }: StepOptions): Promise<string> {
    const { value, duration = 0, output } = await this.#storage.loadStep(stored)
    this.#owner.assertLive()
    this.#leftToReplay--
    if (output) this.write(output)
    if (label) {
      const { steps } = this.#reporter
      steps.succeeded(steps.begin(name, label), duration)
      this.#reporter.liveChanged()
    }
    return value
  }

  async #execute(name: string, fn: () => unknown, { label, retries = 0 }: StepOptions): Promise<string> {
    const { limits } = this.#definition
    const { steps } = this.#reporter
    const listed = label ? steps.begin(name, label) : undefined
    if (listed) this.#reporter.liveChanged()
    const written = new RecentText(limits.outputSize)
    const inside = { owner: this, written: [...this.#enclosing(), written] }
    const step: StoredStep = { value: '' }

    try {
      const result = await enclosing.during(inside, () => this.#withRetries(name, fn, retries))
      step.value = encodeOutput(result, `The value of ${this.#describe(name)}`, limits.resultSize)
      if (listed) step.duration = Date.now() - listed.startedAt
      if (listed) steps.succeeded(listed, step.duration ?? 0)
    } catch (error) {
      // The job may catch this and try the step again.
      this.#begun.delete(name)
      if (listed && !this.#owner.ended) steps.failed(listed, error)
      throw error
    } finally {
      if (listed) this.#reporter.liveChanged()
    }

    // A step that the job did not wait for may end after it, and is then dropped without an error.
    await this.#storage.saveStep(name, { ...step, output: written.take() || undefined }).catch((error) => {
      if (!this.#owner.ended) throw error
    })
    this.#owner.signal.throwIfAborted()
    return step.value
  }

  async #withRetries(name: string, fn: () => unknown, retries: number): Promise<unknown> {
    for (let failures = 1; ; failures++) {
      try {
        return await this.#owner.beginStep(fn)
      } catch (error) {
        if (failures > retries || isNonRetryable(error) || this.#owner.ended) throw error
        this.#owner.stepWillRetry(name, error)
      }
      // Each has a signal of its own, as Node warns when many steps listen to the job's.
      const signal = AbortSignal.any([this.#owner.signal])
      await sleep(backoffDelay(this.#definition.settings.backoff, failures), undefined, { signal }).catch(
        () => {},
      )
      this.#owner.assertLive()
    }
  }

  #enclosing(): RecentText[] {
    const store = enclosing.getStore()
    return store?.owner === this ? store.written : []
  }

  #describe(name: string): string {
    return `step "${name}" of job "${this.#definition.name}"`
  }
}
