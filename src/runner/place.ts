import type { Caps } from '../engine/caps.js'
import type { Wait } from '../engine/record.js'
import { after, RETRY_STORAGE_AFTER } from '../support/timers.js'
import type { AttemptState } from './attempt-state.js'

/** One job's places under its caps. */
export interface JobPlaces {
  caps: Caps | undefined
  /** Those with a move that has yet to be stored, which a cap may have refused. */
  moving: Set<Place>
}

/** `'away'` is while it waits for another Worker, and a `Wait` while it waits for a sent value. */
type Whereabouts = 'working' | 'away' | Wait

/** Keeps a record's `waiting` true to its attempt, which so gives up its place under the job's caps and takes it back. */
export class Place {
  /** Set until the record shows what the attempt is doing now, or the attempt has ended. */
  moving: Promise<void> | undefined
  readonly #attempt: AttemptState
  readonly #job: JobPlaces
  #waitsForWorkers = 0
  #waitForValue: Wait | undefined
  #stored: Whereabouts | 'unknown'
  #wake = (): void => {}

  constructor(attempt: AttemptState, job: JobPlaces, stored: 'working' | 'unknown') {
    this.#attempt = attempt
    this.#stored = stored
    this.#job = job
    void attempt.whenEnded.then(() => this.askAgain())
  }

  get isWaiting(): boolean {
    return this.#waitsForWorkers > 0 || !!this.#waitForValue
  }

  /** Without a `wait`, it is for another Worker. */
  waitBegan(wait?: Wait): void {
    if (wait) this.#waitForValue = wait
    else this.#waitsForWorkers++
    this.#move()
  }

  waitEnded(wait?: Wait): void {
    if (wait) this.#waitForValue = undefined
    else this.#waitsForWorkers--
    this.#move()
  }

  /** A place may have come free. */
  askAgain(): void {
    this.#wake()
  }

  /** A wait for another Worker is worth a write only if that frees a place. */
  #wanted(): Whereabouts {
    const { maxRunning, maxRunningPerScope } = this.#job.caps ?? {}
    return this.#waitForValue ?? (this.isWaiting && (maxRunning || maxRunningPerScope) ? 'away' : 'working')
  }

  #move(): void {
    this.askAgain()
    this.#job.moving.add(this)
    this.moving ??= Promise.resolve().then(() => this.#writeUntilStored())
  }

  async #writeUntilStored(): Promise<void> {
    const attempt = this.#attempt
    const { engine, watcher } = attempt.services
    while (!attempt.ended && this.#stored !== this.#wanted()) {
      const wanted = this.#wanted()
      const woken = new Promise<void>((resolve) => {
        this.#wake = resolve
      })
      const write =
        wanted === 'working'
          ? engine.transitions.comeBack(attempt.record, this.#job.caps)
          : engine.transitions.stepAside(attempt.record, wanted === 'away' ? undefined : wanted)
      const answer = await write.catch(() => 'unknown' as const)
      if (typeof answer === 'object') {
        attempt.record = answer
        this.#stored = wanted
        continue
      }
      // A Worker that is refused stays as it was. With no answer at all, the attempt is about to learn that it has lost it.
      if (answer === undefined) watcher.reread(attempt.record.id)
      if (answer === 'unknown') this.#stored = answer
      if (answer === 'unknown' || answer === undefined) after(RETRY_STORAGE_AFTER, this.#wake)
      await woken
    }
    this.#job.moving.delete(this)
    this.moving = undefined
  }
}
