import type { Engine } from '../engine/engine.js'
import type { WorkerRecord } from '../engine/record.js'
import { onAbort } from '../support/abort.js'
import { after, sharedRetry } from '../support/timers.js'

/** Gets `undefined` when the Worker has been deleted. */
type Listener = (record: WorkerRecord | undefined) => void

/** One read is under way at a time, and another follows if it was asked for meanwhile. */
interface Reads {
  reading: boolean
  outdated: boolean
  retry?(): void
}

interface Entry extends Reads {
  record: WorkerRecord
  listeners: Set<Listener>
}

export interface WaitOptions {
  timeout?: number
  signals?: (AbortSignal | undefined)[]
  /** The wait holds a request open. One that is `reading` a live response is not released when shutdown begins. */
  held?: 'waiting' | 'reading'
}

const differ = (a: WorkerRecord, b: WorkerRecord): boolean =>
  a.rev !== b.rev || a.state !== b.state || a.token !== b.token

/** Follows Workers for everything in the process that waits on one, with one read per change between them. */
export class Watcher {
  readonly #engine: Engine
  readonly #entries = new Map<string, Entry>()
  /** The engine's own timers hold no process open; waiting for a Worker, or running one, does. */
  readonly #keepAlive = setInterval(() => {}, 2 ** 30).unref()
  readonly #waits = new Set<() => void>()
  readonly #holds = new Set<() => void>()
  readonly #liveReaders = new Set<() => void>()
  readonly #comparisons: Reads = { reading: false, outdated: false }
  #closed = false

  constructor(engine: Engine) {
    this.#engine = engine
  }

  get watching(): boolean {
    return this.#entries.size > 0
  }

  /** How many requests are being held open. */
  get held(): number {
    return this.#holds.size + this.#liveReaders.size
  }

  /** `justWritten` saves the read that covers the gap since `record` was loaded. Returns the way to stop. */
  watch(record: WorkerRecord, listener: Listener, justWritten = false): () => void {
    // This comes first, as it may make the last listener leave, and its entry with it.
    this.update(record)
    const known = this.#entries.get(record.id)
    const entry = known ?? { record, listeners: new Set<Listener>(), reading: false, outdated: false }
    entry.listeners.add(listener)
    if (!known) {
      this.#entries.set(record.id, entry)
      this.#keepAlive.ref()
      if (!justWritten) this.reread(record.id)
    } else if (entry.record.rev > record.rev) {
      queueMicrotask(() => entry.listeners.has(listener) && listener(entry.record))
    }
    return () => {
      entry.listeners.delete(listener)
      if (entry.listeners.size === 0) this.#forget(entry)
    }
  }

  /** As `watch`, for a request that is held open meanwhile. `release` is called at shutdown, and has to stop it. */
  hold(record: WorkerRecord, listener: Listener, release: () => void): () => void {
    const unwatch = this.watch(record, listener)
    this.#holds.add(release)
    return () => {
      this.#holds.delete(release)
      unwatch()
    }
  }

  /** Resolves once `ready`, or the Worker is gone; on timeout, abort or close, to the Worker as it then is. */
  until(
    record: WorkerRecord,
    ready: (record: WorkerRecord) => boolean,
    { timeout = Infinity, signals = [], held }: WaitOptions,
  ): Promise<WorkerRecord | undefined> {
    const over = this.#closed || timeout <= 0 || signals.some((signal) => signal?.aborted)
    if (ready(record) || over) return Promise.resolve(record)
    const waits = held ? { waiting: this.#holds, reading: this.#liveReaders }[held] : this.#waits
    return new Promise((resolve) => {
      let latest: WorkerRecord | undefined = record
      const end = (): void => {
        waits.delete(end)
        unwatch()
        cancel?.()
        for (const stop of stoppers) stop?.()
        resolve(latest)
      }
      const unwatch = this.watch(record, (next) => {
        latest = next
        if (!next || ready(next)) end()
      })
      const cancel = timeout < Infinity ? after(timeout, end) : undefined
      waits.add(end)
      const stoppers = signals.map((signal) => signal && onAbort(signal, end))
    })
  }

  /** A watched Worker as last heard of, which may be a moment old. */
  peek(id: string): WorkerRecord | undefined {
    return this.#entries.get(id)?.record
  }

  /** Passes on a record that this process has just written or read. */
  update(record: WorkerRecord): void {
    const entry = this.#entries.get(record.id)
    if (entry && record.rev > entry.record.rev) this.#tell(entry, record)
  }

  /** Reads a watched Worker again. Without an id, reads each one whose revision has changed. */
  reread(id?: string): void {
    const entry = id === undefined ? undefined : this.#entries.get(id)
    if (entry) void this.#readUntilCurrent(entry, () => this.#read(entry), id)
    else if (id === undefined) void this.#readUntilCurrent(this.#comparisons, () => this.#compare())
  }

  releaseHolds(): void {
    for (const end of this.#holds) end()
  }

  close(): void {
    this.#closed = true
    for (const end of [...this.#waits, ...this.#liveReaders]) end()
    clearInterval(this.#keepAlive)
    this.#entries.clear()
  }

  #tell(entry: Entry, record: WorkerRecord): void {
    entry.record = record
    for (const listener of [...entry.listeners]) if (entry.listeners.has(listener)) listener(record)
  }

  #forget(entry: Entry): void {
    if (this.#entries.get(entry.record.id) === entry) this.#entries.delete(entry.record.id)
    if (this.#entries.size === 0) this.#keepAlive.unref()
  }

  async #readUntilCurrent(reads: Reads, read: () => Promise<void>, id?: string): Promise<void> {
    reads.outdated = true
    if (reads.reading) return
    reads.reading = true
    try {
      while (reads.outdated) {
        reads.outdated = false
        await read()
      }
    } catch {
      reads.retry ??= sharedRetry(() => this.reread(id))
      reads.retry()
    } finally {
      reads.reading = false
    }
  }

  async #read(entry: Entry): Promise<void> {
    const known = entry.record
    if (this.#entries.get(known.id) !== entry) return
    const record = await this.#engine.records.get(known.id)
    if (!record) this.#gone(entry)
    // Storage that was restored from a snapshot has an older revision than we know, and is still right.
    else if (entry.record === known && differ(record, known)) this.#tell(entry, record)
    else this.update(record)
  }

  #gone(entry: Entry): void {
    const listeners = [...entry.listeners]
    entry.listeners.clear()
    this.#forget(entry)
    for (const listener of listeners) listener(undefined)
  }

  async #compare(): Promise<void> {
    const ids = [...this.#entries.keys()]
    if (ids.length === 0) return
    const revisions = await this.#engine.records.revisions(ids)
    for (const id of ids) if (revisions.get(id) !== this.peek(id)?.rev) this.reread(id)
  }
}
