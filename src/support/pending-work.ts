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

export interface Waiting<Item, Answer> {
  item: Item
  resolve(answer: Answer): void
  reject(error: unknown): void
}

/** Lets `most` calls be under way at once, and the others begin in order as those end. */
export function limited<Item, Answer>(
  most: number,
  work: (item: Item) => Promise<Answer>,
): (item: Item) => Promise<Answer> {
  let running = 0
  let waiting: Waiting<Item, Answer>[] = []
  let next: Waiting<Item, Answer>[] = []

  function begin(item: Item): Promise<Answer> {
    const answer = work(item)
    answer.then(end, end)
    return answer
  }

  function end(): void {
    if (next.length === 0) [next, waiting] = [waiting.reverse(), next]
    const first = next.pop()
    if (first) begin(first.item).then(first.resolve, first.reject)
    else running--
  }

  return (item) => {
    if (running === most) return new Promise((resolve, reject) => waiting.push({ item, resolve, reject }))
    running++
    return begin(item)
  }
}
