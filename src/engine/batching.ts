// Sends the calls of one turn of the event loop to a server together, which is what makes many small jobs cheap.
import { NO_REQUEST } from '../support/async-context.js'
import type { Waiting } from '../support/pending-work.js'

/** The first two bound how long one batch keeps the server, and its connection, from everyone else. */
export interface BatchLimits {
  items: number
  bytes: number
  /** While this many batches are under way, further calls gather for the next. */
  atOnce: number
}

/** An item that gets this answer goes first in the next batch. */
export const SEND_AGAIN = Symbol('send again')

export function batched<Item, Answer>(
  most: BatchLimits,
  send: (items: Item[]) => Promise<(Answer | typeof SEND_AGAIN)[]>,
): (item: Item, bytes?: number) => Promise<Answer> {
  const waiting: (Waiting<Item, Answer> & { bytes: number })[] = []
  let underWay = 0
  let scheduled = false

  const canSend = (): boolean => waiting.length > 0 && underWay < most.atOnce

  function schedule(): void {
    if (scheduled || !canSend()) return
    scheduled = true
    NO_REQUEST.runInAsyncScope(setImmediate, undefined, () => {
      scheduled = false
      while (canSend()) void sendBatch()
    })
  }

  async function sendBatch(): Promise<void> {
    let size = 0
    const over = waiting.findIndex(({ bytes }, index) => {
      size += bytes
      return index === most.items || (index > 0 && size > most.bytes)
    })
    const batch = waiting.splice(0, over < 0 ? waiting.length : over)
    underWay++
    try {
      const answers = await send(batch.map(({ item }) => item))
      for (const [index, answer] of answers.entries())
        if (answer !== SEND_AGAIN) batch[index]?.resolve(answer)
      waiting.unshift(...batch.filter((_, index) => answers[index] === SEND_AGAIN))
    } catch (error) {
      for (const { reject } of batch) reject(error)
    }
    underWay--
    schedule()
  }

  return (item, bytes = 0) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, bytes, resolve, reject })
      // The server can work on a full batch while this turn goes on.
      if (waiting.length >= most.items && canSend()) void NO_REQUEST.runInAsyncScope(sendBatch)
      schedule()
    })
}

/** As `batched`, for reads. Those who ask for one name before the read has left share its answer. */
export function batchedRead<Answer>(
  most: BatchLimits,
  send: (names: string[]) => Promise<Answer[]>,
): (name: string) => Promise<Answer> {
  const unsent = new Map<string, Promise<Answer>>()
  let sends = 0
  const read = batched(most, (names: string[]) => {
    sends++
    unsent.clear()
    return send(names)
  })
  return (name) => {
    const before = sends
    const answer = unsent.get(name) ?? read(name)
    if (sends === before) unsent.set(name, answer)
    return answer
  }
}
