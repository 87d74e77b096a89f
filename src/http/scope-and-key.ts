// Which requests share a page: a route's `scope`, and a wrapped route's default key.
// Stored digests depend on this, so it is part of the data format.

import type { Context } from 'hono'
import { PUBLIC, scopeDigest } from '../jobs/identity.js'
import type { Scope } from '../jobs/types.js'
import { andThen } from '../support/and-then.js'
import { either, func, rule } from '../support/check-options.js'
import { filterQuery, queryParameters } from './urls.js'

export const SCOPE_OPTION = either(
  rule(`'${PUBLIC}'`, (value) => value === PUBLIC),
  func,
)

export type ScopeOption = typeof PUBLIC | ((c: Context) => unknown)

/** The digest of a route's `scope`. That of the public scope is empty. */
export const scopeOf = (c: Context, option: ScopeOption, job: string): string | Promise<string> =>
  option === PUBLIC ? '' : andThen(option(c), (scope) => scopeDigest(scope as Scope, job))

const TRACKING = /^(utm_.*|gclid|fbclid)$/

/** Hono skips a parameter that has no name. */
export const isIgnored = (name: string): boolean => name === '' || TRACKING.test(name)

const nameOf = (parameter: string): string => parameter.split('=', 1)[0] ?? ''

/** The URL that a handler is shown. Everyone with its key gets its page, so it has nothing that the key lacks. */
export const withoutIgnored = (url: string): string =>
  filterQuery(url, (parameter) => !isIgnored(nameOf(parameter)))

/** Text that is not well encoded stays as it is, in an array, so that it equals no decoded text. */
function decoded(text: string): string | [string] {
  try {
    return decodeURIComponent(text.replaceAll('+', ' '))
  } catch {
    return [text]
  }
}

/**
 * Host, path and sorted query. Two URLs may share a key only if no handler can tell them apart, and Hono
 * treats an encoded name differently from a plain one. So names stay as written, and repeats keep their order.
 */
export function defaultKey(c: Context): unknown {
  const { url } = c.req
  const queryAt = url.indexOf('?')
  const address = url.slice(url.indexOf('//') + 2, queryAt < 0 ? undefined : queryAt)
  if (queryAt < 0) return address
  const query = queryParameters(url)
    .map((parameter) => {
      const name = nameOf(parameter)
      return { name, order: String(decoded(name)), value: decoded(parameter.slice(name.length + 1)) }
    })
    .filter(({ name }) => !isIgnored(name))
    .sort((a, b) => Number(a.order > b.order) - Number(a.order < b.order))
  return query.length === 0 ? address : [address, ...query.map(({ name, value }) => [name, value])]
}
