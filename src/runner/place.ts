import type { Caps } from '../engine/caps.js'
import type { Wait } from '../engine/record.js'
import { after } from '../support/timers.js'
import type { Attempt, AttemptServices } from './attempt.js'

/** `'away'` is while it waits for another Worker, and a `Wait` while it waits for a sent value. */
export type Whereabouts = 'working' | 'away' | Wait

const RETRY_WRITE_AFTER = 500

/** Keeps a record's `waiting` true to its attempt, which so gives up its place under the job's caps and takes it back. */
export class Place {
  readonly #attempt: Attempt
  readonly #services: AttemptServices
  readonly #caps: Caps | undefined
  #wanted: Whereabouts = 'working'
  #stored: Whereabouts | 'unknown' = 'working'
  #writing: Promise<void> | undefined
  #wake = (): void => {}

  constructor(attempt: Attempt, services: AttemptServices, caps: Caps | undefined) {
    this.#attempt = attempt
    this.#services = services
    this.#caps = caps
    void attempt.whenEnded.then(() => this.askAgain())
  }

  /** Resolves once the latest move is stored, or the attempt has ended. */
  moveTo(whereabouts: Whereabouts): Promise<void> {
    const needsNoWrite = whereabouts === 'away' && !this.#caps?.maxRunning && !this.#caps?.maxRunningPerScope
    this.#wanted = needsNoWrite ? 'working' : whereabouts
    this.askAgain()
    this.#writing ??= Promise.resolve().then(() => this.#writeUntilStored())
    return this.#writing
  }

  /** A place may have come free. */
  askAgain(): void {
    this.#wake()
  }

  async #writeUntilStored(): Promise<void> {
    const attempt = this.#attempt
    const { engine, watcher } = this.#services
    while (!attempt.ended && this.#stored !== this.#wanted) {
      const wanted = this.#wanted
      const woken = new Promise<void>((resolve) => {
        this.#wake = resolve
      })
      const write =
        wanted === 'working'
          ? engine.transitions.comeBack(attempt.record, this.#caps)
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
      if (answer === 'unknown' || answer === undefined) after(RETRY_WRITE_AFTER, this.#wake)
      await woken
    }
    this.#writing = undefined
  }
}
