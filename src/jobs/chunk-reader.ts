import { setTimeout as sleep } from 'node:timers/promises'
import { CHUNK_SIZE, type Chunks, type LargeValue, RELEASE_GRACE } from '../engine/chunks.js'
import { after } from '../support/timers.js'

/** A value of up to this size is kept in memory for the next hit. A value never changes, so it cannot go stale. */
export const LARGEST_CACHED = 4 * 1024 * 1024
const CACHE_CAPACITY = 32 * 1024 * 1024

/** A reader that is still at it after this long says so, well within the grace of a value that is released. */
const RETAIN_EVERY = RELEASE_GRACE / 2
const RETAIN_FOR = 12_000

/** At shutdown, a reader that has asked for nothing for this long is not waited for. */
const STALLED_AFTER = 5000

/** Many streams are never read, as in a list or for HEAD. One that is to be read is begun within this long. */
const BEGUN_WITHIN = 250

const CHECK_READERS_EVERY = 20

/** Where a stream of a large value gets its bytes. */
export interface ByteSource {
  /** Gives nothing at the end. */
  next(): Promise<Uint8Array | undefined>
  /** True once `next` has given the last bytes. The stream then ends without another read. */
  isDone?(): boolean
  /** The stream has ended, failed, been cancelled or been collected. It may be called twice. */
  stop?(): void
}

/** A read that is under way. Its time is on the monotonic clock. */
interface Reading {
  stalledAt: number
  end(): void
}

/** A copy with memory of its own, which its reader may change or transfer. `Buffer.from` uses a shared pool. */
export function ownCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.byteLength)
  copy.set(bytes)
  return copy
}

/** Reads large values. A read that has begun is not cut off when its Worker expires or is reset. */
export class ChunkReader {
  readonly #chunks: Chunks
  /** Values that are being read or have just been written, for whoever else needs them meanwhile. */
  readonly #inMemory = new Map<string, Promise<Buffer>>()
  readonly #sharedReads = new Map<string, Promise<Uint8Array | undefined>>()
  readonly #readings = new Set<Reading>()
  /** A stream that is dropped half read is never cancelled. */
  readonly #dropped = new FinalizationRegistry<() => void>((stop) => stop())
  readonly #cache = new Map<string, Buffer>()
  #cached = 0
  #expectedUntil = -Infinity

  constructor(chunks: Chunks) {
    this.#chunks = chunks
  }

  /** It reads nothing until it is pulled, and ends in an error rather than short. */
  stream({ id, size }: LargeValue, start = 0, end = size): ReadableStream<Uint8Array> {
    let offset = start
    return this.streamFrom(id, {
      next: async () => {
        if (offset >= end) return undefined
        const bytes = await this.next(id, offset, end)
        offset += bytes.byteLength
        return bytes
      },
      isDone: () => offset >= end,
    })
  }

  /** A stream of the value `id`, which is kept in storage from the first read to the last. */
  streamFrom(id: string, source: ByteSource): ReadableStream<Uint8Array> {
    let reading: Reading | undefined
    const stop = (): void => {
      reading?.end()
      source.stop?.()
    }
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      reading ??= this.#begin(id)
      reading.stalledAt = Infinity
      try {
        const bytes = await source.next()
        reading.stalledAt = performance.now() + STALLED_AFTER
        if (bytes) controller.enqueue(ownCopy(bytes))
        if (bytes && !source.isDone?.()) return
        controller.close()
      } catch (error) {
        controller.error(error)
      }
      stop()
    }
    const start = (controller: object): void => this.#dropped.register(controller, stop)
    this.expectRead()
    return new ReadableStream({ start, pull, cancel: stop }, { highWaterMark: 0 })
  }

  /** The bytes are shared, so never change them. */
  async whole(value: LargeValue): Promise<Buffer> {
    const known = this.#cache.get(value.id) ?? this.#inMemory.get(value.id)
    if (known) return known
    const reading = this.part(value, 0, value.size)
    this.#inMemory.set(value.id, reading)
    const bytes = await reading.finally(() => this.#inMemory.delete(value.id))
    if (value.size <= LARGEST_CACHED) this.#addToCache(value.id, bytes)
    return bytes
  }

  /** A copy that is the caller's own. */
  async part({ id }: LargeValue, start: number, end: number): Promise<Buffer> {
    const all = Buffer.alloc(Math.max(end - start, 0))
    const reading = all.length > CHUNK_SIZE ? this.#begin(id) : undefined
    try {
      for (let offset = start; offset < end; ) {
        const bytes = await this.next(id, offset, end)
        all.set(bytes, offset - start)
        offset += bytes.byteLength
      }
      return all
    } finally {
      reading?.end()
    }
  }

  /**
   * Some bytes from `offset` on, which must be before `end`. Those who follow a growing value ask for the
   * same offset at the same moment, and share one read. So never change the bytes, or hand them to the app.
   */
  async next(id: string, offset: number, end: number): Promise<Uint8Array> {
    const name = `${id} ${offset}`
    const reading =
      this.#sharedReads.get(name) ??
      this.#chunks.read(id, offset).finally(() => this.#sharedReads.delete(name))
    this.#sharedReads.set(name, reading)
    const bytes = await reading
    if (!bytes)
      throw new Error('The stored value is gone: its Worker expired or was reset before it was read')
    return bytes.subarray(0, end - offset)
  }

  /** Spares `whole` the read of a value that this process has just written. Returns the way to end that. */
  lend(id: string, bytes: Buffer): () => void {
    this.#inMemory.set(id, Promise.resolve(bytes))
    return () => void this.#inMemory.delete(id)
  }

  /** Makes `close` wait a moment for a read that may be about to begin. */
  expectRead(): void {
    this.#expectedUntil = performance.now() + BEGUN_WITHIN
  }

  /** Waits until each read has ended or stalled, but not past `deadline`, which is on the monotonic clock. */
  async close(deadline: number): Promise<void> {
    const isBusy = (now: number): boolean =>
      now < this.#expectedUntil || [...this.#readings].some(({ stalledAt }) => now < stalledAt)
    while (performance.now() < deadline && isBusy(performance.now())) await sleep(CHECK_READERS_EVERY)
    for (const reading of this.#readings) reading.end()
  }

  #begin(id: string): Reading {
    const retain = (): void => {
      this.#chunks.retain(id, RETAIN_FOR).catch(() => {})
      cancel = after(RETAIN_EVERY, retain)
    }
    let cancel = after(RETAIN_EVERY, retain)
    const reading: Reading = {
      stalledAt: Infinity,
      end: () => {
        cancel()
        this.#readings.delete(reading)
      },
    }
    this.#readings.add(reading)
    return reading
  }

  #addToCache(id: string, bytes: Buffer): void {
    if (this.#cached + bytes.length > CACHE_CAPACITY) {
      this.#cache.clear()
      this.#cached = 0
    }
    this.#cache.set(id, bytes)
    this.#cached += bytes.length
  }
}
