import type { Checklist, LabelledStep } from '../../jobs/live-progress.js'
import { storedError } from '../error-copy.js'

export const LONGEST_LABEL = 200

/** The list is stored with every change, so only this many steps of a long one are. */
const MOST_STORED = 100
const DONE_BEFORE_RUNNING = 10

/** An error that has crossed from a thread is a copy, so errors are compared by their words. */
function wordsOf(error: unknown): string {
  const { name, message } = storedError(error, 0)
  return `${name}: ${message}`
}

/** The labelled steps of one attempt, in the order that they began. */
export class StepList {
  readonly #steps: LabelledStep[] = []
  readonly #byName = new Map<string, LabelledStep>()
  readonly #errors = new Map<LabelledStep, string>()
  #failedAt: string | undefined

  /** A step that the job tries again keeps its place. */
  begin(name: string, label: string): LabelledStep {
    const fresh: LabelledStep = {
      label: label.slice(0, LONGEST_LABEL),
      state: 'running',
      startedAt: Date.now(),
      duration: undefined,
    }
    const known = this.#byName.get(name)
    if (known) {
      this.#errors.delete(known)
      return Object.assign(known, fresh)
    }
    this.#steps.push(fresh)
    this.#byName.set(name, fresh)
    return fresh
  }

  succeeded(step: LabelledStep, duration: number): void {
    Object.assign(step, { state: 'done', duration })
  }

  failed(step: LabelledStep, error: unknown, duration = Date.now() - step.startedAt): void {
    Object.assign(step, { state: 'failed', duration })
    this.#errors.set(step, wordsOf(error))
  }

  /** Finds the step that the attempt's error came from, or else one that it cut short. */
  attemptFailed(error: unknown): void {
    const causes = [error, Object(error).cause].map(wordsOf)
    const thrower = [...this.#errors].find(([, words]) => causes.includes(words))?.[0]
    const step = thrower ?? this.#steps.findLast(({ state }) => state === 'running')
    if (step?.state === 'running') this.failed(step, error)
    this.#failedAt = step?.label
  }

  describe(): Checklist | undefined {
    const { length } = this.#steps
    if (length === 0) return undefined
    const firstRunning = this.#steps.findIndex(({ state }) => state === 'running')
    const latestStart = firstRunning < 0 ? Infinity : firstRunning - DONE_BEFORE_RUNNING
    const before = Math.max(Math.min(length - MOST_STORED, latestStart), 0)
    const steps = this.#steps.slice(before, before + MOST_STORED).map((step) => ({ ...step }))
    return { steps, before, after: length - before - steps.length, failedAt: this.#failedAt }
  }
}
