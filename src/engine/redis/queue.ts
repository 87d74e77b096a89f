import type { Queue as BullQueue, Job, JobsOptions, Worker } from 'bullmq'
import { PendingWork } from '../../support/pending-work.js'
import type { WorkerRecord } from '../record.js'
import { batched } from './batching.js'
import { type Database, READING, script } from './commands.js'
import { openQueue, openWorker } from './driver.js'
import { escapeName, unescapeName } from './schema.js'

/** An entry is held only until its Worker is claimed, so its lock is never renewed. */
const LOCK_DURATION = 1000

/** BullMQ completes one entry and takes the next in one command, so a used entry waits this long for a claim. */
const USED_KEPT = 5

/** BullMQ scans its whole list to remove a waiting entry. In a longer one than this, the entry is left as a spare. */
const LONGEST_SCANNED = 200

const REMOVE_ABANDONED_EVERY = 30_000

/** ARGV: id. Answers how many of its job's Workers are ahead of it. */
const rankOf = script(`${READING}
local w = load(ARGV[1])
return w and call('ZRANK', base .. 'place:' .. w[NAME], placeOf(w[SEQ]))
`)

/** ARGV: a job. Deletes what is left of it, if it still has no Workers. */
const forgetJob = script(`${READING}
if stored(ARGV[1]) > 0 then return end
call('HDEL', base .. 'jobs', ARGV[1])
if call('EXISTS', base .. 'jobs') == 0 then call('DEL', base .. 'seq', base .. 'latest', base .. 'indexed', base .. 'unindexed') end
`)

type Queued = Pick<WorkerRecord, 'id' | 'runAt'>

export type Entry = Job & { id: string }

/**
 * One job's BullMQ queue. An entry has the id of a queued, defined Worker, and nothing else. The record is the
 * truth: an entry that is spare is dropped when it comes up, and `claim.ts` finds a Worker whose entry is missing.
 */
export class Queue {
  readonly #database: Database
  readonly #name: string
  readonly #queue: BullQueue
  readonly #worker: Worker
  readonly #add: (options: JobsOptions) => Promise<unknown>
  readonly #isShort: (_: undefined) => Promise<boolean>
  /** By id: the entries that `addAgain` has yet to add. */
  readonly #adding = new Map<string, Promise<void>>()
  readonly #completing = new PendingWork()
  #used: Entry[] = []
  #timer: NodeJS.Timeout | undefined

  constructor(database: Database, name: string, announce: (name: string) => void) {
    const { base, connection, host } = database
    const lockDuration = Math.ceil(Math.min(LOCK_DURATION, host.lease / 2))
    this.#database = database
    this.#name = name
    this.#queue = openQueue(database, `${base}queue`, escapeName(name))
    this.#worker = openWorker(database, `${base}queue`, escapeName(name), lockDuration)
    this.#add = batched(async (all: JobsOptions[]) => {
      await connection.call(() =>
        this.#queue.addBulk(all.map((opts) => ({ name: 'worker', data: {}, opts }))),
      )
      announce(name)
      return []
    })
    this.#isShort = batched(async (all: undefined[]) => {
      const length = await connection.call(() => this.#queue.getWaitingCount())
      return all.map(() => length <= LONGEST_SCANNED)
    })
  }

  /** Never rejects, as the Worker is stored whatever becomes of its entry. */
  add({ id, runAt }: Queued): Promise<unknown> {
    const timestamp = Date.now()
    const options: JobsOptions = { jobId: id }
    if (runAt > timestamp) Object.assign(options, { timestamp, delay: runAt - timestamp })
    return this.#add(options).catch(() => {})
  }

  /** As `add`, for a Worker whose last entry may not be completed yet. BullMQ would ignore a new one with its id. */
  addAgain(worker: Queued): Promise<unknown> {
    const add = async (): Promise<void> => {
      await this.#completeUsed()
      await this.add(worker)
      // The Worker may have been claimed meanwhile, and then it takes another claim to drop the entry.
      this.#database.host.workAvailable(this.#name)
    }
    const adding: Promise<void> = add().finally(
      () => this.#adding.get(worker.id) === adding && this.#adding.delete(worker.id),
    )
    this.#adding.set(worker.id, adding)
    return adding
  }

  /** For a Worker that has left the queue unclaimed. Never rejects. */
  async withdraw({ id, runAt }: Queued): Promise<void> {
    await this.#adding.get(id)
    if (runAt > Date.now() || (await this.#isShort(undefined).catch(() => false))) await this.#remove(id)
  }

  /** Locks up to `count` entries, in the queue's order. */
  async take(count: number): Promise<Entry[]> {
    const { connection, peers } = this.#database
    const { runner } = this.#database.host
    const fetch = (): Promise<Job | undefined> => this.#worker.getNextJob(runner, { block: false })
    const exchange = (used: Entry): Promise<Job | undefined> =>
      used.moveToCompleted(null, runner, true).then(
        (next) => (next?.[0] ? peers.bullmq.Job.fromJSON(this.#worker, next[0], next[1]) : undefined),
        () => this.#remove(used.id).then(fetch),
      )
    const exchanges = connection.call(() => Promise.all(this.#used.splice(0, count).map(exchange)))
    void this.#completing.add(exchanges)
    const taken = await exchanges
    if (taken.length < count && !taken.includes(undefined)) {
      const length = count - taken.length
      taken.push(...(await connection.call(() => Promise.all(Array.from({ length }, fetch)))))
    }
    return taken.filter((entry) => entry !== undefined) as Entry[]
  }

  /** For an entry that was taken and is no longer needed. */
  discard(entry: Entry): void {
    this.#used.push(entry)
    this.#timer ??= setTimeout(() => void this.#completeUsed(), USED_KEPT)
  }

  /** Returns an entry that was taken to the front of the queue. Never rejects. */
  putBack(entry: Entry): Promise<unknown> {
    return this.#database.connection.call(() => entry.moveToWait(this.#database.host.runner)).catch(() => {})
  }

  /** Deletes the entries that were taken and never completed, as their process died or lost its connection. */
  removeAbandoned(): Promise<void> {
    return this.#database.connection.call(async () => {
      if ((await this.#queue.getActiveCount()) > 0) await this.#queue.clean(LOCK_DURATION, 1000, 'active')
    })
  }

  /** Deletes the whole queue. BullMQ pauses it first, so a process that dies here leaves it paused. */
  obliterate(): Promise<void> {
    return this.#database.connection.call(() => this.#queue.obliterate({ force: true }))
  }

  /** Never rejects. */
  resume(): Promise<void> {
    return this.#database.connection
      .call(async () => {
        if (await this.#queue.isPaused()) await this.#queue.resume()
      })
      .catch(() => {})
  }

  async close(): Promise<void> {
    await Promise.all(this.#adding.values())
    await this.#completeUsed()
    await Promise.all([this.#queue.close(), this.#worker.close()])
  }

  /** An entry that is locked stays, for its holder to drop. */
  #remove(id: string): Promise<unknown> {
    return this.#database.connection.call(() => this.#queue.remove(id)).catch(() => {})
  }

  /** Resolves once BullMQ has deleted every entry that was discarded. Never rejects. */
  #completeUsed(): Promise<unknown> {
    const { connection, host } = this.#database
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const entry of this.#used.splice(0)) {
      const completion = connection.call(() => entry.moveToCompleted(null, host.runner, false))
      // Its lock has run out if a job blocked the event loop.
      void this.#completing.add(completion.catch(() => this.#remove(entry.id)))
    }
    return this.#completing.ended()
  }
}

/** The BullMQ queue of each job, opened when it is first needed. */
export class Queues {
  readonly #database: Database
  readonly #announce: (name: string) => void
  readonly #open = new Map<string, Queue>()
  /** By escaped name, on the monotonic clock. */
  #emptySince = new Map<string, number>()
  /** Only a claim can abandon an entry, so an idle Redis is not asked. A second look finds those that were too young. */
  #abandoned = { lastWrite: 0, looksLeft: 0, nextLook: 0 }

  constructor(database: Database, announce: (name: string) => void) {
    this.#database = database
    this.#announce = announce
  }

  of(name: string): Queue {
    const queue = this.#open.get(name) ?? new Queue(this.#database, name, this.#announce)
    this.#open.set(name, queue)
    return queue
  }

  async position({ id }: WorkerRecord): Promise<number | undefined> {
    const ahead = await rankOf<number | null>(this.#database, [id])
    return ahead === null ? undefined : ahead + 1
  }

  /** Takes what a heartbeat has seen: the jobs with no Workers, and the time of the last write. Gives whether to `sweep`. */
  noteHeartbeat(emptyJobs: string[], lastWrite: number): boolean {
    this.#emptySince = new Map(emptyJobs.map((job) => [job, this.#emptySince.get(job) ?? performance.now()]))
    if (lastWrite !== this.#abandoned.lastWrite) Object.assign(this.#abandoned, { lastWrite, looksLeft: 2 })
    return this.#longEmpty().length > 0 || this.#mayHaveAbandoned()
  }

  /** Deletes abandoned entries, and the queue of each job that has had no Workers for a lease. */
  async sweep(): Promise<void> {
    if (this.#mayHaveAbandoned()) {
      this.#abandoned.looksLeft--
      this.#abandoned.nextLook =
        performance.now() + Math.min(this.#database.host.lease, REMOVE_ABANDONED_EVERY)
      await Promise.all([...this.#open.values()].map((queue) => queue.removeAbandoned()))
    }
    for (const job of this.#longEmpty()) {
      this.#emptySince.delete(job)
      await this.of(unescapeName(job)).obliterate()
      await forgetJob(this.#database, [job])
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#open.values()].map((queue) => queue.close()))
  }

  #mayHaveAbandoned(): boolean {
    return this.#abandoned.looksLeft > 0 && performance.now() >= this.#abandoned.nextLook
  }

  #longEmpty(): string[] {
    const before = performance.now() - this.#database.host.lease
    return [...this.#emptySince].filter(([, since]) => since <= before).map(([job]) => job)
  }
}
