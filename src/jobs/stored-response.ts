// How a wrapped handler's response is stored. This is part of the data format.
import type { LargeValue } from '../engine/chunks.js'
import type { WorkerRecord } from '../engine/record.js'
import { bytesOf } from '../support/bytes.js'
import { formatReference, parseReference } from './large-value-reference.js'
import { liveOf } from './live-progress.js'

/** Headers that a handler did not simply set, but added to or took away from those of the middleware before it. */
export type HeaderEdits = Record<string, 'appended' | 'removed'>

/** What a wrapped handler answered. */
export interface StoredResponse {
  status: number
  headers: Record<string, string>
  body: Uint8Array | LargeValue
  /** The CSP nonce that the body was rendered with. */
  nonce?: string
  /** If it has a `Vary` header: a digest of those headers in the request that it was made for. */
  variant?: string
  /** The headers that middleware had named in `Vary`. They picked the Worker, so `variant` leaves them out. */
  varyInKey?: string
  /** Only 0.2.0 wrote this: headers from middleware's `Vary` that are in `variant`, and not in the key. */
  upstreamVary?: string
  edits?: HeaderEdits
  /** It was made by `streamText()`. */
  isText?: true
}

export const bodySize = ({ body }: StoredResponse): number => ('id' in body ? body.size : body.byteLength)

/** One line of JSON, then the body as it is; or a reference, if the body is in chunks. */
export function packResponse({ body, ...head }: StoredResponse): Uint8Array {
  if ('id' in body) return Buffer.from(formatReference({ ...body, response: head }))
  return Buffer.concat([Buffer.from(`${JSON.stringify(head)}\n`), body])
}

/** The body shares memory with `packed`. */
export function unpackResponse(packed: Uint8Array): StoredResponse {
  const reference = parseReference(packed)
  if (reference)
    return { ...reference.response, body: { id: reference.id, size: reference.size } } as StoredResponse
  const bytes = bytesOf(packed)
  const end = bytes.indexOf('\n')
  return { ...JSON.parse(bytes.toString('utf8', 0, end)), body: bytes.subarray(end + 1) }
}

/** An engine hands out the same bytes for many hits, so they are unpacked once. */
const unpacked = new WeakMap<Uint8Array, StoredResponse>()

/** The response of a wrapped Worker that has succeeded. It is shared, so never change it. */
export function storedResponseOf({ result }: { result: Uint8Array | null }): StoredResponse {
  const packed = result as Uint8Array
  let stored = unpacked.get(packed)
  if (!stored) {
    stored = unpackResponse(packed)
    unpacked.set(packed, stored)
  }
  return stored
}

/** All but the body, of a wrapped Worker that has succeeded or is streaming its response. */
export const headOf = (record: WorkerRecord): Omit<StoredResponse, 'body'> =>
  record.result ? storedResponseOf(record) : (liveOf(record).response?.head as StoredResponse)
