// What a record holds in place of an input, a step value or a result that is kept in chunks.
// This is part of the data format.

import { CHUNK_SIZE, type LargeValue } from '../engine/chunks.js'
import { bytesOf } from '../support/bytes.js'
import type { ChunkWriter } from './chunk-writer.js'

/** An input or a result of up to this size stays in its record, where one read gets all of it. */
export const LARGEST_INLINE = CHUNK_SIZE

/** Steps are read many at a time. */
export const LARGEST_INLINE_STEP = 64 * 1024

/** No other stored form begins with this. */
const MARK = '@'

export interface Reference extends LargeValue {
  /** The chunks are the bytes of a stream that a job returned. */
  stream?: true
  /** The chunks are the body of a wrapped handler's response, and this is the rest of it. */
  response?: object
  /** The chunks of an input begin with this many bytes of its files. */
  filesSize?: number
  /** An input whose chunks hold only its files has its encoded text here. */
  text?: string
  /** How encoded text that is in the chunks begins, for the dashboard. */
  preview?: string
}

/** Ends a large value with encoded text. `bytes` are what is stored, if that is more than the text or is at hand. */
export async function writeText(
  writer: ChunkWriter,
  text: string,
  bytes: Uint8Array = Buffer.from(text),
): Promise<Reference> {
  await writer.write(bytes)
  return { ...(await writer.end()), preview: text.slice(0, 2000) }
}

export const formatReference = (reference: Reference): string => MARK + JSON.stringify(reference)

/** Gives nothing if the value itself is stored. */
export function parseReference(stored: string | Uint8Array): Reference | undefined {
  if (stored[0] !== MARK && stored[0] !== MARK.charCodeAt(0)) return undefined
  return JSON.parse((typeof stored === 'string' ? stored : bytesOf(stored).toString()).slice(1))
}

/** What the record holds for a stream that its job returned. */
export const streamReference = (value: LargeValue): Uint8Array =>
  Buffer.from(formatReference({ ...value, stream: true }))
