import type { Waiting } from '../../support/pending-work.js'
import { CHUNK_SIZE } from '../chunks.js'

/** These bound how long one script keeps Redis, and one command the connection, from everyone else. */
const MOST_ITEMS = 100
const MOST_BYTES = CHUNK_SIZE

/** Sends the calls of one turn of the event loop together, which is what makes many small jobs cheap. */
export function batched<Item, Answer>(
  send: (items: Item[]) => Promise<Answer[]>,
): (item: Item, bytes?: number) => Promise<Answer> {
  let waiting: Waiting<Item, Answer>[] = []
  let size = 0

  function flush(): void {
    const batch = waiting
    if (batch.length === 0) return
    waiting = []
    size = 0
    send(batch.map(({ item }) => item)).then(
      (answers) => {
        for (const [index, { resolve }] of batch.entries()) resolve(answers[index] as Answer)
      },
      (error) => {
        for (const { reject } of batch) reject(error)
      },
    )
  }

  return (item, bytes = 0) =>
    new Promise((resolve, reject) => {
      if (size + bytes > MOST_BYTES) flush()
      if (waiting.push({ item, resolve, reject }) === 1) setImmediate(flush)
      size += bytes
      if (waiting.length === MOST_ITEMS) flush()
    })
}

/** As `batched`, for reads. Those who ask for one name before the read has left share its answer. */
export function batchedRead<Answer>(
  send: (names: string[]) => Promise<Answer[]>,
): (name: string) => Promise<Answer> {
  const unsent = new Map<string, Promise<Answer>>()
  let sends = 0
  const read = batched((names: string[]) => {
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
