// `job.waitFor()` as a job's code meets it, on the main thread or in a thread of its own.

import { NAME_RULE } from '../../jobs/defaults.js'
import type { WaitForOptions } from '../../jobs/types.js'
import { check, checkOptions, duration, text } from '../../support/check-options.js'
import { NonRetryableError } from '../../support/errors.js'
import type { Abortable } from '../abort-reasons.js'
import { safeToAwaitLate } from '../abort-rejections.js'

/** Resolves once the job's code has acted on all that it has been given so far. */
export type CatchUp = () => Promise<void>

/** Only the code that serves a thread gives `catchUp`. */
export type WaitFor = <T>(name: string, options?: WaitForOptions, catchUp?: CatchUp) => Promise<T>

/** What differs between the main thread and a job's own. */
interface Side {
  isInStep(): boolean
  fail(error: unknown): void
  wait(name: string, options: WaitForOptions, catchUp?: CatchUp): Promise<unknown>
}

const RULES = { timeout: duration, label: text }

/** Its work begins at the first `await`, `then`, `catch` or `finally`. */
class LazyPromise<T> extends Promise<T> {
  static override readonly [Symbol.species] = Promise
  readonly #begin: () => Promise<T>
  #begun: Promise<T> | undefined

  constructor(begin: () => Promise<T>) {
    super(() => {})
    this.#begin = begin
  }

  // biome-ignore lint/suspicious/noThenProperty: it is a promise.
  override then<Fulfilled = T, Rejected = never>(
    onFulfilled?: ((value: T) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.#begun ??= this.#begin()
    return this.#begun.then(onFulfilled, onRejected)
  }
}

/** Gives the `waitFor` of one attempt. */
export function waitForOf(job: string, attempt: Abortable, side: Side): WaitFor {
  const received = new Set<string>()
  let underWay: string | undefined

  function misuseOf(name: string, isInStep: boolean): string | undefined {
    if (isInStep) return 'inside a step. Await the step and the wait in turn.'
    if (underWay !== undefined)
      return `beside its wait for "${underWay}". Await them in turn: a value that comes early is kept.`
    if (received.has(name)) return 'again, though it has that value. In a loop, add the index to the name.'
    return undefined
  }

  async function begin(madeInStep: boolean, ...[name, given = {}, catchUp]: Parameters<WaitFor>) {
    check('job.waitFor(): the name', name, NAME_RULE)
    const options = checkOptions('job.waitFor()', given, RULES)
    attempt.assertLive('job.waitFor() was awaited')
    const misuse = misuseOf(name, madeInStep || side.isInStep())
    if (misuse) {
      const error = new NonRetryableError(`Job "${job}" waits for "${name}" ${misuse}`)
      // A throw alone could be caught, or go unseen while the job is suspended for the other wait.
      side.fail(error)
      throw error
    }
    underWay = name
    try {
      const value = await side.wait(name, options, catchUp)
      received.add(name)
      return value
    } finally {
      underWay = undefined
    }
  }

  return <T>(...args: Parameters<WaitFor>) => {
    const madeInStep = side.isInStep()
    return new LazyPromise(() => safeToAwaitLate(begin(madeInStep, ...args) as Promise<T>, attempt))
  }
}
