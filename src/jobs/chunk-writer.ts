import { randomUUID } from 'node:crypto'
import { Readable } from 'node:stream'
import { inspect } from 'node:util'
import { CHUNK_SIZE, type Chunk, type LargeValue } from '../engine/chunks.js'
import { onAbort } from '../support/abort.js'
import { bytesOf } from '../support/bytes.js'
import { NonRetryableError } from '../support/errors.js'

/** Cuts bytes that come in pieces of any size into chunks. It holds one chunk in memory at most. */
export class ChunkWriter {
  readonly id = randomUUID()
  readonly #store: (chunk: Chunk) => Promise<unknown>
  readonly #checkSize: ((size: number) => void) | undefined
  #pending: Buffer[] = []
  #pendingSize = 0
  #size = 0
  /** The chunks are stored one after another, and none after one that failed. */
  #storing: Promise<number> = Promise.resolve(0)

  /** `checkSize` throws if the value may not grow to that size. */
  constructor(store: (chunk: Chunk) => Promise<unknown>, checkSize?: (size: number) => void) {
    this.#store = store
    this.#checkSize = checkSize
  }

  /** Wait for each write before the next. */
  async write(bytes: Uint8Array): Promise<void> {
    this.#checkSize?.(this.#size + bytes.byteLength)
    for (let at = 0; at < bytes.byteLength; ) {
      if (this.#pendingSize === CHUNK_SIZE) await this.flush()
      // A copy, as the caller may fill its buffer again.
      const part = Buffer.from(bytes.subarray(at, at + CHUNK_SIZE - this.#pendingSize))
      this.#pending.push(part)
      this.#pendingSize += part.length
      this.#size += part.length
      at += part.length
    }
  }

  unstored(): Buffer | undefined {
    return this.#pendingSize === this.#size ? Buffer.concat(this.#pending) : undefined
  }

  /** Stores what has been written so far, and gives its size. It may be called during a write. */
  flush(): Promise<number> {
    if (this.#pendingSize === 0) return this.#storing
    const size = this.#size
    const chunk = { id: this.id, offset: size - this.#pendingSize, data: Buffer.concat(this.#pending) }
    this.#pending = []
    this.#pendingSize = 0
    this.#storing = this.#storing.then(() => this.#store(chunk)).then(() => size)
    return this.#storing
  }

  async end(): Promise<LargeValue> {
    return { id: this.id, size: await this.flush() }
  }
}

export const isStream = (value: unknown): value is ReadableStream | Readable =>
  value instanceof ReadableStream || value instanceof Readable

interface Source {
  read(): Promise<{ done?: boolean; value?: unknown }>
  cancel(reason: unknown): Promise<void>
}

function sourceOf(stream: ReadableStream | Readable): Source {
  if (!(stream instanceof Readable)) return stream.getReader()
  // An error that nothing listens to would end the process.
  const pieces = stream.on('error', () => {})[Symbol.asyncIterator]()
  return { read: () => pieces.next(), cancel: async () => void stream.destroy() }
}

function bytesOfPiece(piece: unknown): Uint8Array {
  if (typeof piece === 'string') return Buffer.from(piece)
  if (ArrayBuffer.isView(piece)) return bytesOf(piece)
  throw new NonRetryableError(
    `A stream must give bytes or strings, but gave ${inspect(piece, { depth: 0 }).slice(0, 100)}`,
  )
}

/** Reads a stream of bytes or strings to its end. If `write` throws or `signal` aborts, the stream is cancelled. */
export async function drainStream(
  stream: ReadableStream | Readable,
  write: (bytes: Uint8Array) => Promise<void>,
  signal?: AbortSignal,
): Promise<void> {
  const source = sourceOf(stream)
  // This is not awaited: the stream's producer may itself be waiting for the abort that follows our throw.
  const cancel = (reason: unknown): void => void source.cancel(reason).catch(() => {})
  const stopListening = signal && onAbort(signal, () => cancel(signal.reason))
  try {
    signal?.throwIfAborted()
    for (;;) {
      const { done, value } = await source.read()
      signal?.throwIfAborted()
      if (done) return
      await write(bytesOfPiece(value))
    }
  } catch (error) {
    cancel(error)
    throw signal?.aborted ? signal.reason : error
  } finally {
    stopListening?.()
  }
}
