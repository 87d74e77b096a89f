// A record is small. Anything large or growing is a large value: a row of chunks beside the record, which only
// those who need it read. The record holds a reference to it, which a store does not look into.
import type { Saved } from './limits.js'
import type { WorkerRecord } from './record.js'

/** No chunk is larger than this, and no read gives much more. */
export const CHUNK_SIZE = 256 * 1024

export interface LargeValue {
  id: string
  size: number
}

/**
 * How long a Worker keeps a large value before it releases it. Deleting the Worker releases them all.
 * - `draft`: until its attempt ends, unless `saveStep` or `saveOutcome` names it, which makes it `kept`.
 * - `output`: until the Worker goes back to the queue. If that is to wait, until its next attempt releases it.
 * - `input`: until the Worker succeeds.
 */
export type LargeValueKind = 'draft' | 'output' | 'input' | 'kept'

/** The kinds that are released when an attempt ends and leaves its Worker in this state. */
export const RELEASED_ON: Record<string, LargeValueKind[]> = {
  queued: ['draft', 'output'],
  succeeded: ['draft', 'input'],
  failed: ['draft'],
  cancelled: ['draft'],
}

export const RELEASED_ON_SUSPENSION: LargeValueKind[] = ['draft']

/** A released value can still be read for this long, which gives a reader time to `retain` it. */
export const RELEASE_GRACE = 5000

/** A staged value that no start takes is deleted this long after its last chunk. */
export const STAGED_KEPT = 60_000

export interface Chunk {
  /** The large value's id. Its first chunk makes it. */
  id: string
  /** The value's size so far. A chunk that is already stored is ignored, so it is safe to send one again. */
  offset: number
  data: Uint8Array
}

export interface AppendOptions {
  kind: Exclude<LargeValueKind, 'input'>
  /** The chunk is refused if the job's stored size has reached this. */
  storedSize: number
  /** Deletes the chunks that end at or before this offset. */
  dropBefore?: number
}

export interface Chunks {
  /** An attempt's write, which is checked against its token. It leaves the record's `rev` alone. */
  append(attempt: WorkerRecord, chunk: Chunk, options: AppendOptions): Promise<Saved>
  /** Writes part of an input whose Worker does not exist yet. `StartRequest.largeInput` then takes it. */
  stage(chunk: Chunk): Promise<void>
  /** Deletes a staged value that no Worker took, without waiting for `STAGED_KEPT`. */
  unstage(id: string): Promise<void>
  /** The bytes from `offset` on, about `CHUNK_SIZE` of them at most. Nothing, if no chunk holds that offset. */
  read(id: string, offset: number): Promise<Uint8Array | undefined>
  /** Keeps a value readable for `duration` from now, even if it is released meanwhile. */
  retain(id: string, duration: number): Promise<void>
}
