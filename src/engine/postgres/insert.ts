// Makes a Worker, unless a run, a tick or a limit stands in the way.
import { setTimeout as sleep } from 'node:timers/promises'
import { limited } from '../../support/pending-work.js'
import { batched, SEND_AGAIN } from '../batching.js'
import type { WorkerRecord } from '../record.js'
import type { Inserted, InsertGuards, Store } from '../store.js'
import { BATCH, type Commands, type RawRecord, toRecord } from './commands.js'
import type { Database } from './database.js'

/** A start whose key an app's transaction has started asks again and again, so that it holds no connection meanwhile. */
const LONGEST_PAUSE = 250

const LOCK_NOT_AVAILABLE = '55P03'

type Item = InsertGuards & { record: Omit<WorkerRecord, 'input' | 'result'>; input: string }

/** `'held'`: an open transaction has started the key. */
type Answer = Exclude<Inserted, { inTheWay: unknown }> | { inTheWay: RawRecord | null } | 'held'

export function inserter(database: Database): Store['insert'] {
  const { pool, news } = database

  async function send(name: string, items: Item[]): Promise<(Answer | null)[]> {
    const answers = await pool
      .call<(Answer | null)[] | undefined>('insert_unless_held', { name, items, now: Date.now() })
      .catch((error) => (error.cause?.code === LOCK_NOT_AVAILABLE ? undefined : Promise.reject(error)))
    if (answers?.includes(true)) news.tell('work', name)
    if (answers || items.length === 1) return answers ?? ['held']
    // Halving finds the key that is held, if one is. A lock of Postgres's own may have been in the way instead.
    const half = items.length >> 1
    return [...(await send(name, items.slice(0, half))), ...(await send(name, items.slice(half)))]
  }

  const batches = new Map<string, (item: Item, bytes: number) => Promise<Answer>>()
  const batchFor = (name: string) =>
    batched(BATCH, async (items: Item[]) => (await send(name, items)).map((answer) => answer ?? SEND_AGAIN))
  const alone = limited(1, (item: Item) => send(item.record.name, [item]))

  async function onPool(item: Item): Promise<Answer> {
    const { name } = item.record
    if (!batches.has(name)) batches.set(name, batchFor(name))
    let answer: Answer | null | undefined = await batches.get(name)?.(item, item.input.length)
    for (let pause = 5; !answer || answer === 'held'; pause = Math.min(2 * pause, LONGEST_PAUSE)) {
      await sleep(pause)
      answer = (await alone(item))[0]
    }
    return answer
  }

  /** Its news has no sender, so this process hears of the commit too. */
  async function inTransaction(tx: Commands, item: Item): Promise<Answer> {
    const { name } = item.record
    const args = { name, items: [item], now: Date.now(), news: JSON.stringify({ work: [name] }) }
    return (await tx.call<(Answer | null)[]>('insert_workers', args))[0] ?? inTransaction(tx, item)
  }

  return async ({ input, result: _, ...record }, guards) => {
    const item = { ...guards, record, input }
    const answer = await (database.tx ? inTransaction(database.tx, item) : onPool(item))
    if (typeof answer !== 'object' || !('inTheWay' in answer)) return answer as Inserted
    return { inTheWay: answer.inTheWay ? toRecord(answer.inTheWay) : undefined }
  }
}
