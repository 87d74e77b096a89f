import { setTimeout as sleep } from 'node:timers/promises'
import { encode } from '../../jobs/serialize.js'
import { failureName, kindOfName, type StoredFailure, type StoredStep } from '../../jobs/stored-step.js'
import type { AttemptState } from '../attempt-state.js'
import { copyError, type ErrorCopy, storedError } from '../error-copy.js'
import type { RetryingStorage } from '../retrying-storage.js'
import type { KeptOutput } from './kept-output.js'
import type { StepTry } from './step-try.js'

export type Failure = StoredStep & { failure: StoredFailure<ErrorCopy> }

/** A step that has thrown in this attempt. */
export interface Thrown {
  step: StepTry
  nth: number
  order: number
  parallel: boolean
  duration: number | undefined
}

/** How long a new step waits for the job's other branches to replay theirs. */
const OTHER_BRANCHES_TAKE = 50

const isStepOrWait = (name: string): boolean => kindOfName(name) === 'step' || kindOfName(name) === 'wait'

const wordsOf = ({ name, message }: { name?: string; message?: string }): string =>
  `${name}: ${message?.slice(0, 200)}`

/**
 * Keeps a job on the branch that it took after a step threw. The failure is stored once a later step or wait shows
 * that the job caught it, and an attempt that resumes the run gets it again.
 */
export class CaughtFailures {
  readonly #attempt: AttemptState
  readonly #storage: RetryingStorage
  readonly #keptOutput: KeptOutput
  readonly #storedNames = new Set<string>()
  readonly #replayable = new Map<string, Failure>()
  readonly #unstored = new Map<Thrown, ErrorCopy>()
  readonly #called = new Set<string>()
  /** Replayed with an inexact error, and the job has yet to call the step that followed. */
  readonly #inDoubt = new Set<Failure['failure']>()
  readonly #inexactBesideOthers: Failure['failure'][] = []
  #storing: Promise<unknown> | undefined

  constructor(attempt: AttemptState, storage: RetryingStorage, keptOutput: KeptOutput) {
    this.#attempt = attempt
    this.#storage = storage
    this.#keptOutput = keptOutput
  }

  /** Gives the names of what the job has got past or got to: its steps that succeeded, and its waits. */
  async load(all: { name: string; value: string }[]): Promise<Set<string>> {
    const steps = new Set(all.map(({ name }) => name).filter(isStepOrWait))
    const lastStep = all.findLastIndex(({ name }) => steps.has(name))
    for (const [index, { name, value }] of all.entries()) {
      if (kindOfName(name) !== 'failure') continue
      this.#storedNames.add(name)
      const stored = (await this.#storage.loadStep(value)) as Partial<Failure>
      if (!stored.failure || this.#attempt.forgotten.includes(stored.failure.step)) continue
      if (index < lastStep || stored.failure.later.some((later) => steps.has(later)))
        this.#replayable.set(name, stored as Failure)
    }
    return steps
  }

  called(name: string): void {
    if (this.#replayable.size === 0) return
    this.#called.add(name)
    for (const failure of this.#inDoubt) if (failure.later.includes(name)) this.#inDoubt.delete(failure)
  }

  find(name: string, nth: number): Failure | undefined {
    return this.#replayable.size > 0 ? this.#replayable.get(this.#nameOf(name, nth)) : undefined
  }

  replayed({ failure }: Failure): void {
    if (!failure.error.inexact) return
    if (failure.parallel) this.#inexactBesideOthers.push(failure)
    if (!failure.later.some((name) => name !== failure.step && this.#called.has(name)))
      this.#inDoubt.add(failure)
  }

  /** The steps whose replayed errors may have led the job astray, if it ends now. */
  misleading(thrown?: unknown): string[] {
    // Beside other steps, the step that followed may be another branch's, and so prove nothing.
    const causes = [thrown, Object(thrown).cause].map((one) => one && wordsOf(storedError(one, 0)))
    const uncaught = this.#inexactBesideOthers.filter(({ error }) => causes.includes(wordsOf(error)))
    return [...this.#inDoubt, ...uncaught].map(({ step }) => step)
  }

  /** The same, for a job that is about to run a step. */
  async misleadingBeforeNewStep(): Promise<string[]> {
    if (this.#inDoubt.size > 0) await sleep(OTHER_BRANCHES_TAKE)
    return [...this.#inDoubt].map(({ step }) => step)
  }

  add(thrown: Thrown, error: unknown): void {
    this.#unstored.set(thrown, copyError(error))
  }

  /** Stores the failures that the job has got past. Call it before it gets the value of `later`. */
  async storeBefore(later: StepTry): Promise<void> {
    const saves: Promise<unknown>[] = []
    for (const [thrown, error] of this.#unstored) {
      const isMoot = thrown.step.isInside(later) || thrown.step.parent?.isWithdrawn
      const followers = later.path.filter(({ order }) => order > thrown.order).map(({ name }) => name)
      // Only a step that was called afterwards can show that a replay has taken the same branch.
      if (!isMoot && error.inexact && followers.length === 0) continue
      this.#unstored.delete(thrown)
      if (!isMoot) saves.push(this.#store(thrown, error, followers.length > 0 ? followers : [later.name]))
    }
    const earlier = this.#storing
    if (saves.length > 0) this.#storing = Promise.allSettled([earlier, ...saves])
    await Promise.all([earlier, ...saves])
  }

  /** Each of the job's own retries tries failed steps again, so their failures have new names. */
  #nameOf(step: string, nth: number): string {
    return failureName(this.#attempt.record.failures, step, nth)
  }

  async #store({ step, nth, parallel, duration }: Thrown, error: ErrorCopy, later: string[]): Promise<void> {
    const name = this.#nameOf(step.name, nth)
    // A write would count as progress, and a job that kills its process would then be resumed for ever.
    if (this.#storedNames.has(name)) return
    this.#storedNames.add(name)
    await this.#storage.saveStep(name, {
      value: encode(error.value === undefined ? wordsOf(error) : 'Failed', 'An error'),
      duration,
      ...(step.isWithdrawn ? {} : await this.#keptOutput.keep(step)),
      failure: { step: step.name, error, later, parallel },
    })
  }
}
