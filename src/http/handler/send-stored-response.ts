// Answers with a stored response, over whatever headers the app's middleware has set for this visitor.
import type { Context, HonoRequest } from 'hono'
import type { WorkerRecord } from '../../engine/record.js'
import { type ChunkReader, LARGEST_CACHED } from '../../jobs/chunk-reader.js'
import { digest } from '../../jobs/identity.js'
import { bodySize, headOf, type StoredResponse, storedResponseOf } from '../../jobs/stored-response.js'
import { nonceOf } from '../assets.js'
import type { JobRequest } from '../job-request.js'
import { swapNonce, swappingNonce } from './csp-nonce.js'
import { escapeText } from './escape-text-for-htmx.js'
import { type Body, respond } from './merge-response-headers.js'
import { type ByteRange, mayResume, parseRange, preconditionStatus } from './range-and-conditions.js'
import { sendLive } from './send-live-response.js'

type HeaderValues = Record<string, string>

/** What one request gets of a stored response. */
interface Part extends ByteRange {
  status: number
  headers: HeaderValues
}

/** Leaves the response of a wrapped Worker that has succeeded, or is streaming, in `c.res`. */
export function sendResponse(request: JobRequest, record: WorkerRecord): void | Promise<void> {
  const { c, route } = request
  const sending = record.result ? replay(c, record, route.core.reader) : sendLive(c, record, route.core)
  if (!headOf(record).isText || !request.isHtmx) return sending
  return Promise.resolve(sending).then(() => escapeText(c))
}

/** It gives a promise only if there are chunks to read first. */
function replay(c: Context, record: WorkerRecord, reader: ChunkReader): void | Promise<void> {
  const stored = storedResponseOf(record)
  const whole: Part = {
    status: stored.status,
    // V8 is slow to add a property to a copy that was made by spreading.
    headers: Object.assign({}, stored.headers),
    start: 0,
    end: bodySize(stored),
  }
  const isStreamed = whole.end > LARGEST_CACHED && 'id' in stored.body
  const nonce = stored.nonce && nonceOf(c) !== stored.nonce ? nonceOf(c) : undefined

  // A page that gets a new nonce differs on each visit, so it has no tag and is always sent whole.
  if (nonce) delete whole.headers.etag
  else if (isStreamed && whole.status === 200) {
    // These let a browser resume the download. The tag also keeps `etag()` from reading all of the body.
    whole.headers = { etag: `"${digest(record.id)}"`, 'accept-ranges': 'bytes', ...whole.headers }
  }
  const part = nonce ? whole : requestedPart(c.req, whole, record)
  const { headers } = part
  const size = part.end - part.start
  if (size > 0 && !nonce && (isStreamed || c.req.method === 'HEAD')) headers['content-length'] = String(size)

  // A response that the handler passed on from a cache already had an age.
  const age = Math.floor((Date.now() - (record.finishedAt as number)) / 1000)
  if (age > 0) headers.age = String(age + (Number(headers.age) || 0))

  const send = (body: Body): void => respond(c, body, part.status, headers, stored.edits)
  const body = size > 0 ? bodyOf(stored, part, reader, nonce) : null
  return body instanceof Promise ? body.then(send) : send(body)
}

function bodyOf(
  { body, nonce: old }: StoredResponse,
  { start, end }: ByteRange,
  reader: ChunkReader,
  nonce: string | undefined,
): Body | Promise<Body> {
  if ('id' in body && body.size > LARGEST_CACHED) {
    const stream = reader.stream(body, start, end)
    return old && nonce ? stream.pipeThrough(swappingNonce(old, nonce)) : stream
  }
  const cut = (bytes: Uint8Array): Uint8Array => {
    if (old && nonce) return swapNonce(bytes, old, nonce)
    return end - start < bytes.length ? bytes.subarray(start, end) : bytes
  }
  return 'id' in body ? reader.whole(body).then(cut) : cut(body)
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
