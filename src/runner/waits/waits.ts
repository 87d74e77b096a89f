import { setImmediate as nextTurn } from 'node:timers/promises'
import { later } from '../../engine/lifecycle.js'
import type { Wait } from '../../engine/record.js'
import { wasWokenByDeadline } from '../../engine/waits.js'
import { decode, encode } from '../../jobs/serialize.js'
import { sentName, timeoutName, waitName } from '../../jobs/stored-step.js'
import type { WaitForOptions } from '../../jobs/types.js'
import { NON_RETRYABLE } from '../../support/errors.js'
import { after, LONGEST_STRETCH } from '../../support/timers.js'
import { abortBy } from '../abort-reasons.js'
import type { AttemptState } from '../attempt-state.js'
import type { RetryingStorage } from '../retrying-storage.js'
import { LONGEST_LABEL } from '../steps/checklist.js'
import type { Steps } from '../steps/steps.js'
import type { CatchUp } from './wait-for.js'

/** One call of `job.waitFor()`, from the moment that it finds neither a value nor a timeout stored. */
interface Pending {
  wait: Wait
  /** As it is stored. */
  sent?: string | undefined
  /** The Worker has changed since the value was last looked for. */
  mayHaveCome: boolean
  /** How much of the attempt's work had settled when the value was last looked for. */
  settledAtLook?: number
  /** Ends a sleep. */
  wake?(): void
}

/** When a call began and when it times out, as they are stored. */
type Times = Pick<Wait, 'since' | 'until'>

const DEFAULT_TIMEOUT = 24 * 60 * 60_000

/** A new one each time, so that it is collected with the job that awaits it. */
const never = (): Promise<never> => new Promise(() => {})

/** The waits of one attempt, which come one after another: it replays each, or waits for its value. */
export class Waits {
  readonly #storage: RetryingStorage
  readonly #steps: Steps
  readonly #attempt: AttemptState
  /** For each name, how many calls have timed out. */
  readonly #timeouts = new Map<string, number>()
  #pending: Pending | undefined

  constructor(attempt: AttemptState, storage: RetryingStorage, steps: Steps) {
    this.#storage = storage
    this.#steps = steps
    this.#attempt = attempt
    void attempt.whenEnded.then(() => this.#pending?.wake?.())
  }

  /** The wait that has begun, and has yet to get its value or time out. */
  get current(): Wait | undefined {
    const pending = this.#pending
    return pending?.sent === undefined ? pending?.wait : undefined
  }

  /** A send raises the Worker's `rev`, so any change may be one. */
  recordChanged(): void {
    if (this.#pending) this.#pending.mayHaveCome = true
    this.#pending?.wake?.()
  }

  workSettled(): void {
    this.#pending?.wake?.()
  }

  async run(name: string, options: WaitForOptions, catchUp: CatchUp = nextTurn): Promise<unknown> {
    const nth = this.#timeouts.get(name) ?? 0
    const call = waitName(name, nth)
    const { stored, pass } = await this.#steps.reachWait(call)
    const hasTimedOut = stored.has(timeoutName(name, nth))
    let sent = hasTimedOut ? undefined : stored.get(sentName(name))
    const isNew = !stored.has(call)
    const mustWait = !hasTimedOut && sent === undefined
    if (isNew || mustWait) await this.#steps.beforeNewWork()
    await pass()
    const times = isNew ? await this.#storeTimes(call, options) : await this.#load<Times>(stored.get(call))

    if (mustWait) {
      const wait = { name, label: options.label?.slice(0, LONGEST_LABEL), ...times }
      sent = await this.#waitFor({ wait, mayHaveCome: true }, catchUp, pass)
      await pass()
      if (sent === undefined) await this.#storage.saveWait(timeoutName(name, nth), encode(true, 'A timeout'))
    }
    if (sent !== undefined) return this.#load(sent)
    this.#timeouts.set(name, nth + 1)
    throw this.#timeoutError(name, times)
  }

  async #storeTimes(call: string, { timeout = DEFAULT_TIMEOUT }: WaitForOptions): Promise<Times> {
    const since = Date.now()
    const times = { since, until: later(since, timeout) }
    await this.#storage.saveWait(call, encode(times, 'A wait'))
    return times
  }

  async #load<T>(stored: string | undefined): Promise<T> {
    const { value } = await this.#storage.loadStep(stored as string)
    this.#attempt.assertLive()
    return decode(value) as T
  }

  /** Gives the stored value, or nothing at the deadline. It never settles if the job is suspended. */
  async #waitFor(pending: Pending, catchUp: CatchUp, pass: () => Promise<void>): Promise<string | undefined> {
    const attempt = this.#attempt
    this.#pending = pending
    // Steps beside the wait need the attempt, and one of them may be what asks for the value.
    do await this.#sleepUntilOver(pending, () => this.#isAlone())
    while (!this.#isOver(pending) && !(await this.#mayStepAside(pending, catchUp)))

    if (!this.#isOver(pending)) {
      await pass()
      attempt.assertLive()
      if (attempt.record.kind === 'defined') {
        const { wait } = pending
        // The Worker stays queued until the value or the deadline comes.
        attempt.abort(abortBy('wait'), { type: 'suspended', wait, sentAs: sentName(wait.name) })
        return never()
      }
      await attempt.waitInMemory(pending.wait, () => this.#sleepUntilOver(pending))
    }
    // The deadline may have come since the last look.
    await this.#sleepUntilOver(pending)
    this.#pending = undefined
    return pending.sent
  }

  #isOver({ sent, wait }: Pending): boolean {
    return sent !== undefined || Date.now() >= wait.until || wasWokenByDeadline(this.#attempt.record, wait)
  }

  #isAlone(): boolean {
    const { begun, settled } = this.#attempt.work
    return begun === settled
  }

  async #mayStepAside(pending: Pending, catchUp: CatchUp): Promise<boolean> {
    const { work, whenEnded } = this.#attempt
    const { begun } = work
    // The end of one step may be about to begin another.
    await Promise.race([catchUp(), whenEnded])
    if (!this.#isAlone() || work.begun !== begun) return false
    // A step may have brought the value about, and ended before the news of that send has come.
    const hasLookedSince = pending.settledAtLook === work.settled
    pending.mayHaveCome ||= !hasLookedSince
    return hasLookedSince
  }

  async #sleepUntilOver(pending: Pending, isEnough = (): boolean => false): Promise<void> {
    const { name, until } = pending.wait
    for (;;) {
      this.#attempt.assertLive()
      if (pending.mayHaveCome && pending.sent === undefined) {
        pending.mayHaveCome = false
        pending.settledAtLook = this.#attempt.work.settled
        pending.sent = await this.#storage.readStep(sentName(name))
      } else if (this.#isOver(pending) || isEnough()) return
      else {
        let cancel: (() => void) | undefined
        await new Promise<void>((resolve) => {
          pending.wake = resolve
          cancel = after(Math.min(until - Date.now(), LONGEST_STRETCH), resolve)
        })
        cancel?.()
        // News of a send in another process may still be on its way.
        pending.mayHaveCome ||= Date.now() >= until
      }
    }
  }

  /** A retry would only replay it. */
  #timeoutError(name: string, { since, until }: Times): Error {
    const message = `Job "${this.#attempt.record.name}" was sent no "${name}" within ${until - since} ms`
    return Object.defineProperty(new DOMException(message, 'TimeoutError'), NON_RETRYABLE, { value: true })
  }
}
