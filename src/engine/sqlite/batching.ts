import { setTimeout as sleep } from 'node:timers/promises'
import type Sqlite from 'better-sqlite3'
import { UnavailableError } from '../../support/errors.js'
import { type Client, codeOf, isBusy } from './driver.js'

/** How long a call waits for another connection's lock before it is refused. */
const LOCK_TIMEOUT = 5000

/** Bounds how long one transaction holds the lock and the event loop. */
const BATCH = 1000

/** After a burst, V8 would allocate literals in its old space, where they keep all that they refer to alive. */
class Task {
  constructor(
    readonly work: () => unknown,
    readonly resolve: (value: never) => void,
    readonly reject: (error: unknown) => void,
    readonly deadline = Infinity,
  ) {}
}

const pause = (tries: number): number => Math.min(1 + tries, 25) * (0.5 + Math.random())

/**
 * All access to the connection. The writes of one turn of the event loop share a transaction, which is
 * what makes many small jobs cheap, and a lock held elsewhere is waited for without blocking.
 */
export class Transactions {
  readonly #client: Client
  readonly #inTransaction: Sqlite.Transaction<(batch: Task[]) => unknown[]>
  readonly #inReadTransaction: (reads: Task[]) => void
  readonly #inSnapshot: (work: () => unknown) => unknown
  readonly #checkFiles: () => void
  readonly #reads: Task[] = []
  #beforeSharedReads: () => void = () => {}
  #queue: Task[] = []
  #hooks = { begin() {}, end() {} }
  #scheduled = false
  #tries = 0
  #closedBy: Error | undefined

  /** `checkFiles` throws if the files on disk are no longer the ones that are open. */
  constructor(client: Client, checkFiles: () => void) {
    this.#checkFiles = checkFiles
    this.#client = client
    this.#inTransaction = client.transaction((batch: Task[]) => {
      this.#hooks.begin()
      const results = batch.map((write) => write.work())
      this.#hooks.end()
      return results
    })
    this.#inSnapshot = client.transaction((work: () => unknown) => work())
    this.#inReadTransaction = client.transaction((reads: Task[]) => {
      this.#beforeSharedReads()
      for (const { work, resolve, reject } of reads) {
        try {
          resolve(work() as never)
        } catch (error) {
          if (isBusy(error)) throw error
          // One damaged row must not fail the reads beside it.
          reject(this.#explain(error))
        }
      }
    })
  }

  /** Whether a transaction is about to begin, which a further write would share. */
  get hasWrites(): boolean {
    return this.#queue.length > 0
  }

  async read<T>(work: () => T): Promise<T> {
    for (let tries = 0, waited = 0; ; tries++) {
      if (this.#closedBy) throw this.#closedBy
      try {
        return work()
      } catch (error) {
        if (!isBusy(error) || waited > LOCK_TIMEOUT) throw this.#explain(error)
      }
      const delay = pause(tries)
      waited += await sleep(delay, delay)
    }
  }

  /** For a read of several statements, between which another process must not seem to write. */
  snapshot<T>(work: () => T): Promise<T> {
    return this.read(() => this.#inSnapshot(work) as T)
  }

  /** Each transaction costs system calls, so these reads share one with all others of their turn of the event loop. */
  sharedRead<T>(work: () => T): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.#reads.push(new Task(work, resolve, reject)) === 1) setImmediate(this.#flushReads)
    })
  }

  /** Has `hook` called first in every transaction of shared reads. */
  beforeSharedReads(hook: () => void): void {
    this.#beforeSharedReads = hook
  }

  /** For what changes the files, but cannot be inside a transaction. */
  betweenWrites<T>(work: () => T): Promise<T> {
    return this.read(() => {
      this.#checkFiles()
      return work()
    })
  }

  /** `work` may be rolled back and run again, so it must not change memory. */
  write<T>(work: () => T): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.#closedBy) throw this.#closedBy
      this.#queue.push(new Task(work, resolve, reject, performance.now() + LOCK_TIMEOUT))
      this.#schedule()
    })
  }

  /** Has `begin` and `end` called inside every transaction. One that is rolled back gets no `end`. */
  around(hooks: { begin(): void; end(): void }): void {
    this.#hooks = hooks
  }

  /** Makes one last try at what is queued. Call it just before the connection is closed. */
  drain(reason: Error): void {
    this.#closedBy = reason
    this.#commit(this.#queue.splice(0))
    for (const write of this.#queue.splice(0)) write.reject(reason)
  }

  #explain(cause: unknown): unknown {
    if (!codeOf(cause).startsWith('SQLITE_')) return cause
    const trouble = isBusy(cause) ? 'stays locked' : 'failed'
    return new UnavailableError(`The database ${this.#client.name} ${trouble}`, { cause })
  }

  #schedule(): void {
    if (this.#scheduled || this.#queue.length === 0) return
    this.#scheduled = true
    if (this.#tries === 0) setImmediate(this.#flush)
    else setTimeout(this.#flush, pause(this.#tries))
  }

  readonly #flushReads = (): void => {
    const reads = this.#reads.splice(0)
    this.read(() => this.#inReadTransaction(reads)).catch((error) => {
      for (const { reject } of reads) reject(error)
    })
  }

  readonly #flush = (): void => {
    this.#commit(this.#queue.splice(0, BATCH))
    this.#scheduled = false
    this.#schedule()
  }

  #commit(batch: Task[]): void {
    if (batch.length === 0) return
    let results: unknown[]
    try {
      // Before, as a write to a deleted log can damage the database. After, so that none is reported as saved.
      this.#checkFiles()
      // A deferred transaction that upgrades to a write fails at once when another has written.
      results = this.#inTransaction.immediate(batch)
      this.#checkFiles()
    } catch (error) {
      this.#failed(batch, error)
      return
    }
    this.#tries = 0
    for (const [index, write] of batch.entries()) write.resolve(results[index] as never)
  }

  #failed(batch: Task[], error: unknown): void {
    if (isBusy(error)) {
      this.#tries++
      const now = performance.now()
      const waiting = batch.concat(this.#queue)
      this.#queue = waiting.filter((write) => write.deadline > now)
      for (const write of waiting) if (write.deadline <= now) write.reject(this.#explain(error))
    } else if (batch.length === 1) {
      batch[0]?.reject(this.#explain(error))
    } else {
      // One write that cannot be made must not fail its neighbours.
      for (const write of batch) this.#commit([write])
    }
  }
}
