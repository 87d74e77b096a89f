import { randomUUID } from 'node:crypto'
import type { JobJson } from 'bullmq'
import { isFinished, type WorkerRecord } from '../record.js'
import { batched } from './batch.js'
import { complete, type Queue, type Queues, takeNext, unlessLost } from './bull.js'
import { escapeName } from './codec.js'
import type { Store } from './store.js'

type Named = Pick<WorkerRecord, 'id' | 'name'>

/** A ticket that this process has locked. The attempt that it begins has the same token. */
export interface Ticket extends Named {
  token: string
}

/**
 * A ticket is the BullMQ job of an unfinished, defined Worker: its id, and nothing else. The record is
 * the truth. Each write that calls for a ticket to come or go says so in the `unsure` set, in the same
 * script, so that after a crash between the two any process can finish the work.
 */
export class Tickets {
  readonly #store: Store
  readonly #queues: Queues
  readonly #confirm: (worker: Named) => Promise<unknown>

  constructor(store: Store, queues: Queues) {
    this.#store = store
    this.#queues = queues
    this.#confirm = batched(async (workers: Named[]) => {
      await store.run(
        'confirm',
        workers.flatMap(({ name, id }) => [escapeName(name), id]),
      )
      return []
    })
  }

  /** Does nothing if the Worker has its ticket. */
  add(record: WorkerRecord): Promise<void> {
    const timestamp = Date.now()
    const delay = record.runAt - timestamp
    const job = { name: 'ticket', data: '{}', timestamp, opts: delay > 0 ? { delay } : {} } as JobJson
    return this.#andConfirm(record, (queue) => queue.addJob(job, record.id))
  }

  /** A locked ticket stays, for its holder to give back. */
  remove(worker: Named): Promise<void> {
    return this.#andConfirm(worker, (queue) => queue.remove(worker.id, false))
  }

  /** Locks up to `count` tickets, in the queue's order. With fewer, `nextAt` is when another falls due. */
  take(name: string, count: number): Promise<{ tickets: Ticket[]; nextAt: number | undefined }> {
    return this.#on(name, async (queue) => {
      const tokens = Array.from({ length: count }, () => randomUUID())
      const tickets: Ticket[] = []
      let nextAt: number | undefined
      for (const [index, taken] of (await Promise.all(tokens.map((one) => takeNext(queue, one)))).entries()) {
        if ('id' in taken) tickets.push({ id: taken.id, name, token: tokens[index] as string })
        else nextAt = taken.nextAt
      }
      return { tickets, nextAt }
    })
  }

  /** Unlocks a ticket, and puts it where `record` calls for. */
  giveBack({ id, name, token }: Ticket, record: WorkerRecord | undefined): Promise<unknown> {
    return this.#on(name, (queue) => {
      if (!record || isFinished(record)) return complete(queue, id, token).catch(unlessLost)
      const now = Date.now()
      // A retry goes behind those that are waiting, even with no backoff. Any other keeps its turn.
      const behind = record.runAt > now || record.past.at(-1)?.cause === 'error'
      const moved = behind
        ? queue.moveToDelayed(id, now, Math.max(record.runAt - now, 0), token)
        : queue.moveJobFromActiveToWait(id, token)
      return moved.catch(unlessLost)
    })
  }

  /** Tells every process that the Worker's job has something to claim. */
  advertise(worker: Named): void {
    void this.#store.track(this.#confirm(worker))
  }

  extend(name: string, tickets: Ticket[]): Promise<unknown> {
    const ids = tickets.map(({ id }) => id)
    const tokens = tickets.map(({ token }) => token)
    return this.#on(name, (queue) => queue.extendLocks(ids, tokens, this.#store.lease))
  }

  /** Runs BullMQ's stalled checker. Gives the ids of the tickets that it put back in the queue. */
  requeueStalled(name: string): Promise<string[]> {
    return this.#on(name, (queue) => queue.moveStalledJobsToWait())
  }

  /** A failure is left to upkeep, which finds the Worker in `unsure`. */
  #andConfirm(worker: Named, work: (queue: Queue) => Promise<unknown>): Promise<void> {
    return this.#on(worker.name, work).then(
      () => this.advertise(worker),
      () => {},
    )
  }

  #on<T>(name: string, work: (queue: Queue) => Promise<T>): Promise<T> {
    return this.#store.link.call(() => work(this.#queues('queue', escapeName(name))))
  }
}
