// Obeys `Vary`. A request that must not share a page gets a Worker of its own, a variant, whose key is the
// route's key plus a digest of the request's headers. The keys are stored, so this is part of the data format.
//
//   key.~a     Middleware's `Vary` is known before the lookup, so it picks the Worker at once.
//   key.b      The handler's is known only from a response. A request that does not match that goes on to here.
//   key.~a.b   Both.
import { randomUUID } from 'node:crypto'
import type { Context } from 'hono'
import type { WorkerRecord } from '../../engine/record.js'
import { digest } from '../../jobs/identity.js'
import { headOf, type StoredResponse } from '../../jobs/stored-response.js'
import type { JobRequest, MiddlewareVariant } from '../job-request.js'
import { visibleHeader } from './hide-request-headers.js'

/** No digest has these characters. */
const SEPARATOR = '.'
const BY_MIDDLEWARE = '.~'

/** Ends the key of a run for `Vary: *`. That key is random, so that no other request reaches it. */
const UNSHARED = '*'

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/

type Head = Pick<StoredResponse, 'headers' | 'upstreamVary' | 'varyInKey'>

export const baseKeyOf = (key: string): string => key.split(SEPARATOR, 1)[0] as string

/** Nobody else may get this run, and its client could not show who it is on a later request. */
export const isUnshared = (key: string): boolean => key.endsWith(UNSHARED)

/** A handler never sees `Accept-Encoding`, so its response cannot depend on that. */
function namesIn(vary: string): string[] {
  const names = vary.split(',').map((name) => name.trim().toLowerCase())
  return names.filter((name) => HEADER_NAME.test(name) && name !== 'accept-encoding').sort()
}

/** Only a digest is kept, as the values may hold credentials. */
function digestOf(c: Context, names: string[]): string {
  if (names.includes('*')) return digest(randomUUID()) + UNSHARED
  return digest(JSON.stringify(names.map((name) => [name, visibleHeader(c, name)])))
}

/** It depends on this request alone, as middleware may have copied its `Vary` from the request. */
export function middlewareVariant(c: Context): MiddlewareVariant | undefined {
  // Reading `c.res` would make Hono copy the response that is set later.
  const vary = c.newResponse(null).headers.get('vary')
  const names = vary ? [...new Set(namesIn(vary))] : []
  if (names.length === 0) return undefined
  return { names: names.join(), suffix: BY_MIDDLEWARE + digestOf(c, names) }
}

/**
 * False for a client that follows a run by its id, and whose headers have changed since that began. It may watch
 * the run and get its page. But the handler never runs with its request, as others are sent to that run too.
 */
export const isOwnVariant = ({ variant }: JobRequest, { key }: WorkerRecord): boolean =>
  variant ? key.includes(variant.suffix) : !key.includes(BY_MIDDLEWARE)

/** The headers that a response varies on, apart from those that have picked its Worker already. */
export function varyingNames({ headers, upstreamVary, varyInKey }: Head): string[] {
  if (!headers.vary && !upstreamVary) return []
  const inKey = varyInKey?.split(',') ?? []
  return namesIn(`${headers.vary ?? ''},${upstreamVary ?? ''}`).filter((name) => !inKey.includes(name))
}

export function variantOf(c: Context, head: Head): string | undefined {
  const names = varyingNames(head)
  return names.length > 0 ? digestOf(c, names) : undefined
}

/** Gives nothing if the request may have this run's response, and otherwise the key of its variant. */
export function variantKey(request: JobRequest, record: WorkerRecord): string | undefined {
  const stored = headOf(record)
  const variant = variantOf(request.c, stored)
  if (variant === undefined || variant === stored.variant || request.made(record)) return undefined

  // A client knows a variant's id only if its headers led it there. It gets what it has waited for even if
  // they have changed since, as a cookie may, or it might wait for one run after another. A URL in a
  // browser's address bar proves nothing, as it may have been passed on.
  const fromAddressBar = request.client === 'browser' && request.command
  if (record.key.endsWith(SEPARATOR + stored.variant) && !fromAddressBar) return undefined

  if (isOwnVariant(request, record)) return record.key + SEPARATOR + variant
  const own = variantOf(request.c, { ...stored, varyInKey: request.variant?.names })
  return baseKeyOf(record.key) + (request.variant?.suffix ?? '') + (own ? SEPARATOR + own : '')
}
