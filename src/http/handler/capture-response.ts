// Reads a wrapped handler's response to the end of its body, and makes it storable.
import type { Context } from 'hono'
import { drainStream } from '../../jobs/chunk-writer.js'
import type { ResultWriter } from '../../jobs/definition.js'
import type { StoredResponse } from '../../jobs/stored-response.js'
import { after } from '../../support/timers.js'
import { nonceOf } from '../assets.js'
import { dropFalseEncoding, SAMPLE_SIZE, shrankByDecoding } from './content-encoding.js'
import { nonceFinder } from './csp-nonce.js'

/** These describe one transfer or one visitor, not the page. Our own would come from a route that the handler fetched. */
const NOT_STORED =
  /^(set-cookie|content-length|transfer-encoding|connection|keep-alive|trailer|upgrade|date|hono-worker)$/

export interface Captured {
  response: StoredResponse
  /** Never stored. */
  cookies: string[]
}

/** Hears of a body that is still coming. */
export interface StreamListener {
  /** The body takes its time, so it is worth sending as it comes. */
  slow(head: Omit<StoredResponse, 'body'>, cookies: string[]): void
  piece?(bytes: Uint8Array): void
}

/** A body that has not ended by then is a slow one. */
const SLOW_AFTER = 15

/** `what` names the response in an error. */
export async function capture(
  c: Context,
  what: string,
  writer: ResultWriter,
  signal: AbortSignal,
  listener?: StreamListener,
): Promise<Captured> {
  const { res } = c
  const { status } = res
  const headers = Object.fromEntries([...res.headers].filter(([name]) => !NOT_STORED.test(name)))
  if (/^identity$/i.test(headers['content-encoding'] ?? '')) delete headers['content-encoding']
  const hasBody = !!res.body && ![204, 205, 304].includes(status)
  const cookies = res.headers.getSetCookie()
  const nonce = nonceFinder(nonceOf(c))
  const sample: Buffer[] = []
  let size = 0
  let storingFirstPiece = false

  async function write(bytes: Uint8Array): Promise<void> {
    nonce.search(bytes)
    listener?.piece?.(bytes)
    if (headers['content-encoding'] && size < SAMPLE_SIZE)
      sample.push(Buffer.from(bytes.subarray(0, SAMPLE_SIZE - size)))
    storingFirstPiece = size === 0
    size += bytes.byteLength
    await writer.write(bytes)
    storingFirstPiece = false
  }

  // A body that is one large buffer takes long only to store. It is better sent whole, with its length.
  function checkPace(): void {
    if (storingFirstPiece) cancelCheck = after(SLOW_AFTER, checkPace)
    else listener?.slow({ status, headers, nonce: nonceOf(c) }, cookies)
  }
  // Whether an encoding is true is known only at the end.
  let cancelCheck = headers['content-encoding'] ? undefined : after(SLOW_AFTER, checkPace)
  try {
    if (res.body) await drainStream(res.body, write, signal)
  } finally {
    cancelCheck?.()
  }

  const received = { sample: Buffer.concat(sample), size }
  // A response with no body at all, such as a 304 or the answer to a HEAD, gives the length of another.
  const declaredSize = hasBody ? Number(res.headers.get('content-length')) : 0
  if (size < declaredSize && !shrankByDecoding(res, received, declaredSize))
    throw new Error(`${what} ended after ${size} bytes, but its Content-Length is ${declaredSize}`)
  dropFalseEncoding(headers, res, received)
  const body = writer.unstored() ?? (await writer.end())
  return { response: { status, headers, body, nonce: nonce.found }, cookies }
}
