import { NO_REQUEST } from '../../support/async-context.js'
import type { Waiting } from '../../support/pending-work.js'

/** These bound how long one statement holds its locks and its connection. */
const MOST_ITEMS = 200
const MOST_BYTES = 1024 * 1024

/**
 * Sends the calls of one turn of the event loop together, and those that are made meanwhile as the next batch. So many
 * small jobs share a round trip and a commit. An item whose answer is null goes first in the next batch.
 */
export function batched<Item, Answer>(
  send: (items: Item[]) => Promise<(Answer | null)[]>,
  batchesAtOnce = 1,
): (item: Item, bytes?: number) => Promise<Answer> {
  const waiting: (Waiting<Item, Answer> & { bytes: number })[] = []
  let underWay = 0
  let scheduled = false

  function schedule(): void {
    if (scheduled || waiting.length === 0 || underWay === batchesAtOnce) return
    scheduled = true
    NO_REQUEST.runInAsyncScope(() => setImmediate(flush))
  }

  async function flush(): Promise<void> {
    let size = 0
    const over = waiting.findIndex(({ bytes }, index) => {
      size += bytes
      return index === MOST_ITEMS || (index > 0 && size > MOST_BYTES)
    })
    const batch = waiting.splice(0, over < 0 ? waiting.length : over)
    scheduled = false
    underWay++
    schedule()
    try {
      const answers = await send(batch.map(({ item }) => item))
      for (const [index, answer] of answers.entries()) if (answer !== null) batch[index]?.resolve(answer)
      waiting.unshift(...batch.filter((_, index) => answers[index] === null))
    } catch (error) {
      for (const { reject } of batch) reject(error)
    }
    underWay--
    schedule()
  }

  return (item, bytes = 0) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, bytes, resolve, reject })
      schedule()
    })
}

/** Gives the function that makes one thing for each job, when that is first asked for. */
export function perJob<Thing>(make: (name: string) => Thing): (name: string) => Thing {
  const things = new Map<string, Thing>()
  return (name) => things.get(name) ?? (things.set(name, make(name)).get(name) as Thing)
}
