/** Counts promises that have not settled. A set of them would keep their values alive through minor collections. */
export class PendingWork {
  #count = 0
  readonly #waiting: (() => void)[] = []
  readonly #done = (): void => {
    if (--this.#count === 0) for (const resolve of this.#waiting.splice(0)) resolve()
  }

  /** This also marks the promise's rejection as handled. */
  add<T>(work: Promise<T>): Promise<T> {
    this.#count++
    work.then(this.#done, this.#done)
    return work
  }

  async ended(): Promise<void> {
    if (this.#count > 0) await new Promise<void>((resolve) => this.#waiting.push(resolve))
  }
}
