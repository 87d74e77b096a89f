// `Range` and conditional requests on a stored response, as in RFC 9110, sections 13.2.2 and 14.
import type { HonoRequest } from 'hono'
import type { JobRequest } from '../job-request.js'

type StoredHeaders = Record<string, string>

const isWeak = (tag: string): boolean => tag.startsWith('W/')
const opaque = (tag: string): string => tag.replace(/^W\//, '')
const tagsIn = (list: string): string[] => list.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? []

const matchesStrongly = (tag: string, etag: string | undefined): boolean => tag === etag && !isWeak(tag)
const matchesWeakly = (tag: string, etag: string | undefined): boolean =>
  etag !== undefined && opaque(tag) === opaque(etag)

/** `NaN` unless it is one of HTTP's three date formats, all of which are in GMT. */
function timeOf(date: string | undefined): number {
  if (!date || !/^[A-Z][a-z]+,? .* \d\d:\d\d:\d\d (GMT|\d{4})$/.test(date)) return Number.NaN
  return Date.parse(date.endsWith('GMT') ? date : `${date} GMT`)
}

/** The status that the request's preconditions call for, or nothing if the response is to be sent. */
export function preconditionStatus(req: HonoRequest, headers: StoredHeaders): 304 | 412 | undefined {
  const { etag, 'last-modified': lastModified } = headers
  // Without a stored tag, the client's is from a middleware such as `etag()`, and we cannot judge it.
  const ifMatch = req.header('if-match')
  const hasChanged = ifMatch
    ? ifMatch !== '*' && etag !== undefined && !tagsIn(ifMatch).some((tag) => matchesStrongly(tag, etag))
    : !!lastModified && timeOf(lastModified) > timeOf(req.header('if-unmodified-since'))
  if (hasChanged) return 412

  const ifNoneMatch = req.header('if-none-match')
  const clientHasIt = ifNoneMatch
    ? ifNoneMatch === '*' || tagsIn(ifNoneMatch).some((tag) => matchesWeakly(tag, etag))
    : !!lastModified && timeOf(lastModified) <= timeOf(req.header('if-modified-since'))
  return clientHasIt ? 304 : undefined
}

/** False if the client may hold part of another version, and so needs all of this one. */
export function mayResume(req: HonoRequest, headers: StoredHeaders): boolean {
  if (req.header('if-match') && !headers.etag) return false
  const ifRange = req.header('if-range')
  return (
    !ifRange || matchesStrongly(ifRange, headers.etag) || timeOf(ifRange) === timeOf(headers['last-modified'])
  )
}

/** From `start` up to, but not including, `end`. */
export interface ByteRange {
  start: number
  end: number
}

/** Gives nothing if the whole body is to be sent: for a malformed header, another unit, or several ranges. */
export function parseRange(header: string, size: number): ByteRange | 'unsatisfiable' | undefined {
  const specs = /^bytes=(.+)$/i
    .exec(header)?.[1]
    ?.split(',')
    .filter((spec) => spec.trim())
  if (!specs?.length || size === 0) return undefined
  const ranges: ByteRange[] = []
  for (const spec of specs) {
    const [, first, last] = /^\s*(\d*)-(\d*)\s*$/.exec(spec) ?? []
    if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined
    const start = first ? Number(first) : Math.max(size - Number(last), 0)
    const end = first && last ? Math.min(Number(last) + 1, size) : size
    if (start < size) ranges.push({ start, end })
  }
  if (ranges.length === 0) return 'unsatisfiable'
  return ranges.length === 1 ? ranges[0] : undefined
}

/** Over plain HTTP there is no `Sec-Fetch-Dest`. Firefox then tells by its `Accept`, and Chromium by its encodings. */
const isMediaElement = (req: HonoRequest): boolean =>
  /^(audio|video)$/.test(req.header('sec-fetch-dest') ?? '') ||
  /^(audio|video)\//i.test(req.header('accept') ?? '') ||
  req.header('accept-encoding') === 'identity;q=1, *;q=0'

/**
 * Call it when there is no run. `curl -C` and `wget -c` do not say which version they hold the start of,
 * and would append the end of a new one. With `ttl: 0` they are sent the whole body, which they notice.
 */
export function resumesBlindly({ c: { req }, route }: JobRequest): boolean {
  const { kind, settings } = route.definition
  if (kind !== 'wrapped' || settings.ttl === 0 || req.method !== 'GET') return false
  if (!/^bytes=\s*0*[1-9]\d*-$/i.test(req.header('range') ?? '')) return false
  return !req.header('if-range') && !req.header('if-match') && !isMediaElement(req)
}
