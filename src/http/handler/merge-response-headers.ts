// On a bare route, a handler builds on the status and headers that middleware has set before it. Those are
// each visitor's own, so they are not stored: only what the handler did to them is, and is done again at replay.
import type { Context } from 'hono'
import type { StatusCode } from 'hono/utils/http-status'
import type { HeaderEdits } from '../../jobs/stored-response.js'

/** What middleware has set before the handler, and what the handler's response depends on. */
export interface ResponseDefaults {
  status: number
  contentType: string | null
}

/** Call it before the request is answered. */
export function responseDefaults(c: Context): ResponseDefaults {
  const { status, headers } = c.newResponse(null)
  return { status, contentType: headers.get('content-type') }
}

export function applyDefaults(inner: Context, { status, contentType }: ResponseDefaults): void {
  if (status !== 200) inner.status(status as StatusCode)
  if (contentType) inner.header('Content-Type', contentType)
}

/** Gives an object that fills up as the handler calls `c.header()`. A header that it plainly sets is not listed. */
export function recordHeaderEdits(inner: Context): HeaderEdits {
  const edits: HeaderEdits = {}
  const touched = new Set<string>()
  const { header } = inner
  const value = (givenName: string, text?: string, options?: { append?: boolean }): void => {
    header(givenName, text, options)
    const name = givenName.toLowerCase()
    if (name === 'set-cookie') return
    if (text === undefined) edits[name] = 'removed'
    else if (!options?.append) delete edits[name]
    else if (!touched.has(name)) edits[name] = 'appended'
    touched.add(name)
  }
  Object.defineProperty(inner, 'header', { value, configurable: true, writable: true })
  return edits
}

export type Body = Uint8Array | ReadableStream | null

/** Leaves a handler's response in `c.res`, over the headers that middleware has set for this visitor. */
export function respond(
  c: Context,
  body: Body,
  status: number,
  headers: Record<string, string>,
  edits: HeaderEdits | undefined,
): void {
  if (edits || headers.vary !== undefined) replayHeaderEdits(c, headers, edits)
  const response = new Response(body as BodyInit | null, { status, headers: overMiddleware(c, headers) })
  // If a middleware has touched `c.res`, its headers would otherwise be laid over the handler's.
  c.res = undefined
  c.res = response
}

/** With nothing to merge, this gives the plain object, which @hono/node-server sends far faster than `Headers`. */
function overMiddleware(c: Context, headers: Record<string, string>): HeadersInit {
  const merged = c.newResponse(null).headers
  // That server adds its default type only to `Headers`.
  if (headers['content-type'] && merged.keys().next().done) return headers
  for (const name in headers) merged.set(name, headers[name] as string)
  return merged
}

/** Does the edits on this visitor's headers, and takes what it has appended out of the stored `headers`. */
function replayHeaderEdits(
  c: Context,
  headers: Record<string, string>,
  edits: HeaderEdits | undefined,
): void {
  // What middleware varies on still holds, whatever the handler did with `Vary`.
  for (const [name, edit] of Object.entries({ ...edits, vary: 'appended' })) {
    if (edit === 'removed') c.header(name, undefined)
    else if (headers[name] !== undefined) {
      c.header(name, headers[name], { append: true })
      delete headers[name]
    }
  }
}

/**
 * Makes `response` the handler's. On a bare route, a `new Response()` gets the headers from `c.header()` only
 * if a middleware such as `cors()` has touched `c.res`. That cannot be seen from here, so it always gets them.
 */
export function setResponse(inner: Context, response: Response): void {
  const prepared = inner.finalized ? [] : [...inner.newResponse(null).headers]
  inner.res = response
  const cookies = response.headers.getSetCookie()
  const isMissing = ([name, value]: [string, string]): boolean =>
    name === 'set-cookie' ? !cookies.includes(value) : name !== 'content-type' && !response.headers.has(name)
  const missing = prepared.filter(isMissing)
  if (missing.length === 0) return
  const copy = new Response(response.body, response)
  for (const [name, value] of missing) copy.headers.append(name, value)
  inner.res = undefined
  inner.res = copy
}
