import type { Queue as BullQueue, Job, JobsOptions, Worker } from 'bullmq'
import { PendingWork } from '../../support/pending-work.js'
import { type Database, READING, script } from './commands.js'
import { openQueue, openWorker } from './driver.js'
import type { News } from './lines.js'
import { escapeName, unescapeName } from './schema.js'

/** An entry is held only until its turns are taken, so its lock is never renewed. */
const LOCK_DURATION = 1000

/** BullMQ deletes a queue's waiting entries in one script. In a longer one than this, they are left as spares. */
const LONGEST_DRAINED = 200

const REMOVE_ABANDONED_EVERY = 30_000
const RESUME_EVERY = 1000

/** The key under which `Queue` orders what concerns no single entry. */
const WHOLE_QUEUE = ''

/** ARGV: a job. Deletes what is left of it, if it still has no Workers. Only 0.2.0 leaves lines behind. */
const forgetJob = script(`${READING}
local job = ARGV[1]
if stored(job) > 0 then return end
for _, lane in ipairs(LANES) do
  for _, scope in ipairs(call('ZRANGE', turnsKey(job, lane), 0, 999)) do
    call('UNLINK', lineKey(job, lane, scope))
    call('ZREM', turnsKey(job, lane), scope)
  end
  if call('EXISTS', turnsKey(job, lane)) == 1 then return end
end
call('UNLINK', waitingKey(job, 'queued'), waitingKey(job, 'running'), askersKey(job), refusedKey(job), base .. 'unlined:' .. job)
call('HDEL', base .. 'jobs', job)
if call('EXISTS', base .. 'jobs') == 0 then call('DEL', base .. 'seq', base .. 'latest', base .. 'indexed', base .. 'unindexed') end
`)

/** Its id is that of the Worker at the front of a line. `next` has the fronts whose turns were queued with that one. */
export type Entry = Job<{ next?: string[] }> & { id: string }

export const frontsIn = ({ id, data }: Entry): string[] => [id, ...(data.next ?? [])]

/**
 * One job's BullMQ queue, which holds the turns of its lines. The record is the truth: an entry that is spare is
 * dropped when it comes up, and `claim.ts` finds a line whose entry is missing. So only `take` and upkeep ever reject.
 */
export class Queue {
  readonly #database: Database
  readonly #name: string
  readonly #queue: BullQueue
  readonly #worker: Worker
  /** The last command for each entry, while it is under way. BullMQ ignores a new entry whose id is still in use. */
  readonly #busy = new Map<string, Promise<unknown>>()
  /** Resolves once BullMQ has the turns that this process has queued. */
  #added: Promise<void> | undefined
  /** On the monotonic clock. */
  #nextResume = 0

  constructor(database: Database, name: string) {
    const { base, host } = database
    const lockDuration = Math.ceil(Math.min(LOCK_DURATION, host.lease / 2))
    this.#database = database
    this.#name = name
    this.#queue = openQueue(database, `${base}queue`, escapeName(name))
    this.#worker = openWorker(database, `${base}queue`, escapeName(name), lockDuration)
  }

  /** Brings the entries in step with the lines. It calls `announce` when other processes should claim. */
  async follow(
    { due = [], delayed = [], withdrawn = [], emptied }: News,
    announce: () => void,
  ): Promise<void> {
    const [first, ...next] = due
    const timestamp = Date.now()
    const others = [
      ...withdrawn.map((id) => this.#inOrder(id, () => this.#withdraw(id))),
      ...delayed.map(([id, runAt]) =>
        this.#add(id, {}, { timestamp, delay: Math.max(Number(runAt) - timestamp, 0) }),
      ),
      emptied && this.#inOrder(WHOLE_QUEUE, () => this.#drain()),
    ]
    const adding = first && this.#add(first, next.length > 0 ? { next } : {})
    // To replace a delayed entry takes three round trips, which no claim waits for. The one after drops it if it is spare.
    const isReplacing = first && withdrawn.includes(first)
    if (isReplacing) announce()
    else if (adding) this.#added = Promise.all([this.#added, adding]).then(() => {})
    await Promise.all([adding, ...others])
    if (isReplacing) this.#database.host.workAvailable(this.#name)
    announce()
  }

  /** Locks up to `count` entries, in the queue's order. */
  async take(count: number): Promise<Entry[]> {
    if (count === 0) return []
    const { connection, host } = this.#database
    const fetch = (): Promise<Job | undefined> => this.#worker.getNextJob(host.runner, { block: false })
    await this.#added
    const taken = await connection.call(() => Promise.all(Array.from({ length: count }, fetch)))
    return taken.filter((entry) => entry !== undefined) as Entry[]
  }

  /** For an entry that was taken. Its lock has run out if a job blocked the event loop. */
  complete(entry: Entry): void {
    void this.#inOrder(entry.id, () =>
      entry
        .moveToCompleted(null, this.#database.host.runner, false)
        .catch(() => this.#queue.remove(entry.id)),
    )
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

  /** For a queue that gave no entry though a line was due. */
  resume(): void {
    if (performance.now() < this.#nextResume) return
    this.#nextResume = performance.now() + RESUME_EVERY
    void this.#inOrder(WHOLE_QUEUE, async () => (await this.#queue.isPaused()) && this.#queue.resume())
  }

  async close(): Promise<void> {
    await Promise.all(this.#busy.values())
    await Promise.all([this.#queue.close(), this.#worker.close()])
  }

  #add(id: string, data: Entry['data'], options?: JobsOptions): Promise<unknown> {
    return this.#inOrder(id, () => this.#queue.add('worker', data, { jobId: id, ...options }))
  }

  /** To remove an entry that is not there, BullMQ would scan its whole list. */
  async #withdraw(id: string): Promise<void> {
    if ((await this.#queue.getJob(id))?.opts.delay) await this.#queue.remove(id)
  }

  async #drain(): Promise<void> {
    const length = await this.#queue.getWaitingCount()
    if (length > 0 && length <= LONGEST_DRAINED) await this.#queue.drain()
  }

  #inOrder(id: string, command: () => Promise<unknown>): Promise<unknown> {
    const send = (): Promise<unknown> => this.#database.connection.call(command)
    const forget = (): boolean => this.#busy.get(id) === done && this.#busy.delete(id)
    const done: Promise<unknown> = (this.#busy.get(id)?.then(send) ?? send()).then(forget, forget)
    this.#busy.set(id, done)
    return done
  }
}

/** The BullMQ queue of each job, opened when it is first needed. */
export class Queues {
  readonly #database: Database
  readonly #announce: (name: string) => void
  readonly #open = new Map<string, Queue>()
  readonly #following = new PendingWork()
  /** By escaped name, on the monotonic clock. */
  #emptySince = new Map<string, number>()
  /** Only a claim can abandon an entry, so an idle Redis is not asked. A second look finds those that were too young. */
  #abandoned = { lastWrite: 0, looksLeft: 0, nextLook: 0 }

  constructor(database: Database, announce: (name: string) => void) {
    this.#database = database
    this.#announce = announce
  }

  of(name: string): Queue {
    const known = this.#open.get(name)
    if (known) return known
    const queue = new Queue(this.#database, name)
    this.#open.set(name, queue)
    // An earlier process may have abandoned entries in it.
    Object.assign(this.#abandoned, { looksLeft: 2, nextLook: 0 })
    return queue
  }

  /** Does what a script's `settle()` has left to do: the entries, and telling the runners. Never rejects. */
  follow(json: Buffer | string | null): Promise<unknown> {
    const all: News[] = json ? JSON.parse(json.toString()) : []
    const following = all.map(async (news) => {
      const name = unescapeName(news.job)
      if (news.freed) this.#database.host.workAvailable(name)
      const announce = (): void => news.queued && this.#announce(name)
      if (news.due || news.delayed || news.withdrawn || news.emptied)
        await this.of(name).follow(news, announce)
      else announce()
    })
    return this.#following.add(Promise.all(following))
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
    await this.#following.ended()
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
