// Answers with a handler's response, over whatever headers the app's middleware has set for this visitor.
import type { Context, HonoRequest } from 'hono'
import type { WorkerRecord } from '../../engine/record.js'
import { type ChunkReader, LARGEST_CACHED, ownCopy } from '../../jobs/chunk-reader.js'
import { digest } from '../../jobs/identity.js'
import { bodySize, headOf, type StoredResponse } from '../../jobs/stored-response.js'
import { andThen } from '../../support/and-then.js'
import { bytesOf } from '../../support/bytes.js'
import { nonceOf } from '../assets.js'
import type { JobRequest } from '../job-request.js'
import { swapNonce } from './csp-nonce.js'
import { liveBody } from './live-response.js'
import { type Body, respond } from './merge-response-headers.js'
import { type ByteRange, mayResume, parseRange, preconditionStatus } from './range-and-conditions.js'

type HeaderValues = Record<string, string>

/** What one request gets of a stored response. */
interface Part extends ByteRange {
  status: number
  headers: HeaderValues
}

/**
 * Leaves the response of a wrapped Worker that has succeeded, or is streaming, in `c.res`.
 * It gives a promise only if there are chunks to read first.
 */
export function sendResponse(request: JobRequest, record: WorkerRecord): void | Promise<void> {
  const { c, route } = request
  const head = headOf(record)
  const nonce = head.nonce && nonceOf(c) !== head.nonce ? nonceOf(c) : undefined
  const part = record.result && storedPart(c.req, record, head as StoredResponse, !!nonce)
  const { status, headers } = part ?? { status: head.status, headers: { ...head.headers } }

  function send(body: Body): void {
    respond(
      c,
      body && head.nonce && nonce ? swapNonce(body, head.nonce, nonce) : body,
      status,
      headers,
      head.edits,
    )
    if (head.isText && request.isHtmx) escapeText(c)
  }
  const body = part ? bodyOf(head as StoredResponse, part, route.core.reader) : liveBody(record, route.core)
  return andThen(body, send)
}

function storedPart(
  req: HonoRequest,
  record: WorkerRecord,
  stored: StoredResponse,
  getsNewNonce: boolean,
): Part {
  // V8 is slow to add a property to a copy that was made by spreading.
  const whole = {
    status: stored.status,
    headers: Object.assign({}, stored.headers),
    start: 0,
    end: bodySize(stored),
  }
  const isStreamed = whole.end > LARGEST_CACHED && 'id' in stored.body

  // A page that gets a new nonce differs on each visit, so it has no tag and is always sent whole.
  if (getsNewNonce) delete whole.headers.etag
  else if (isStreamed && whole.status === 200) {
    // These let a browser resume the download. The tag also keeps `etag()` from reading all of the body.
    whole.headers = { etag: `"${digest(record.id)}"`, 'accept-ranges': 'bytes', ...whole.headers }
  }
  const part = getsNewNonce ? whole : requestedPart(req, whole, record)
  const { headers } = part
  const size = part.end - part.start
  if (size > 0 && !getsNewNonce && (isStreamed || req.method === 'HEAD'))
    headers['content-length'] = String(size)

  // A response that the handler passed on from a cache already had an age.
  const age = Math.floor((Date.now() - (record.finishedAt as number)) / 1000)
  if (age > 0) headers.age = String(age + (Number(headers.age) || 0))
  return part
}

function bodyOf(
  { body }: StoredResponse,
  { start, end }: ByteRange,
  reader: ChunkReader,
): Body | Promise<Body> {
  if (end === start) return null
  if (!('id' in body)) return end - start < body.length ? body.subarray(start, end) : body
  if (body.size > LARGEST_CACHED) return reader.stream(body, start, end)
  return reader.whole(body).then((bytes) => bytes.subarray(start, end))
}

/** What the request's conditions and its `Range` leave of the response. */
function requestedPart(req: HonoRequest, whole: Part, { ttl, extras }: WorkerRecord): Part {
  const { status, headers, end: size } = whole
  if (status >= 300) return whole
  // A submission's conditions were for its handler to judge, and a client may repeat them as it follows the run.
  const unmet = !extras.submission && preconditionStatus(req, headers)
  if (unmet) return withoutContent(unmet, headers)

  const header = req.header('range')
  const honoursRange = header && status === 200 && req.method === 'GET' && headers['accept-ranges'] !== 'none'
  const range = honoursRange && mayResume(req, headers) ? parseRange(header, size) : undefined
  if (!range) return whole
  // With `ttl: 0` each request has a new run, which must not be joined to the start of an earlier one.
  if (ttl === 0 && !req.header('if-range') && (range === 'unsatisfiable' || range.start > 0)) return whole
  if (range === 'unsatisfiable') return withoutContent(416, headers, { 'content-range': `bytes */${size}` })
  const { 'content-digest': _, 'content-md5': __, ...kept } = headers
  return {
    status: 206,
    headers: { ...kept, 'content-range': `bytes ${range.start}-${range.end - 1}/${size}` },
    ...range,
  }
}

/** A 304 refreshes the client's copy, so it keeps the caching headers. An error must not be cached in its place. */
function withoutContent(status: 304 | 412 | 416, all: HeaderValues, more?: HeaderValues): Part {
  const dropped =
    status === 304 ? /^content-(?!location|security)/ : /^(content-(?!security)|cache-control|expires)/
  const kept = Object.entries(all).filter(([name]) => !dropped.test(name))
  return { status, headers: { ...Object.fromEntries(kept), ...more }, start: 0, end: 0 }
}

/** htmx swaps in any response as HTML. What `streamText()` wrote was shown as text while it grew, and has to stay text. */
function escapeText(c: Context): void {
  const { body, status } = c.res
  if (!body) return
  const escaping = new TransformStream<Uint8Array, Uint8Array>({
    transform(bytes, controller) {
      // As latin1, each byte is one character, so a piece may end in the middle of a longer one.
      const text = bytesOf(bytes).toString('latin1').replaceAll('&', '&amp;').replaceAll('<', '&lt;')
      controller.enqueue(ownCopy(Buffer.from(text, 'latin1')))
    },
  })
  c.res = new Response(body.pipeThrough(escaping), { status })
  for (const name of ['Content-Length', 'ETag', 'Accept-Ranges']) c.header(name, undefined)
  c.header('Content-Type', 'text/html; charset=UTF-8')
  c.header('Vary', 'HX-Request', { append: true })
}
