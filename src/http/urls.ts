import type { Context } from 'hono'
import { RUN_PARAMETER, URL_COMMAND } from '../../views/protocol.js'

/** Each `name=value` of the query, as it is written. */
export const queryParameters = (url: string): string[] => /\?([^#]+)/.exec(url)?.[1]?.split('&') ?? []

/** What follows `start` in the last query parameter that begins with it. */
export function ourParameter(url: string, start: string): string | undefined {
  if (!url.includes(start)) return undefined
  return queryParameters(url)
    .findLast((parameter) => parameter.startsWith(start))
    ?.slice(start.length)
}

const isCommandParameter = (parameter: string): boolean => parameter.startsWith(URL_COMMAND)

/** `url` with only the query parameters that pass `test`. */
export function filterQuery(url: string, test: (parameter: string, index: number) => boolean): string {
  const all = queryParameters(url)
  const kept = all.filter(test)
  if (kept.length === all.length) return url
  return url.slice(0, url.indexOf('?')) + (kept.length > 0 ? `?${kept.join('&')}` : '')
}

const CACHE_BUSTER = 'org.htmx.cache-buster='

/**
 * Makes a poll's `c.req.url` the URL of the visit that it stands for, so that a `key` or an `input` made
 * from it stays the same. That takes out our command, and the cache buster that htmx 2 may add to each poll.
 * The visit's own cache buster stays, as it is there to keep a fragment apart from the whole page. A boosted
 * link needs none, as it gets the whole page.
 */
export function hidePollParameters(c: Context): void {
  const { url } = c.req
  if (!url.includes(URL_COMMAND) && !url.includes(CACHE_BUSTER)) return
  const isBuster = (parameter: string): boolean => parameter.startsWith(CACHE_BUSTER)
  const keptBuster = c.req.header('hx-boosted') ? -1 : queryParameters(url).findIndex(isBuster)
  const value = filterQuery(url, (one, index) =>
    isBuster(one) ? index === keptBuster : !isCommandParameter(one),
  )
  setUrl(c, value)
}

export function setUrl(c: Context, value: string): void {
  Object.defineProperty(c.req, 'url', { value, configurable: true })
}

/** A form on a submission's result page posts to that page's URL, which has our parameters. */
export const withoutOurParameters = (url: string): string =>
  filterQuery(url, (parameter) => !isCommandParameter(parameter) && !parameter.startsWith(RUN_PARAMETER))

export const withRun = (url: string, id: string): string =>
  `${url}${url.includes('?') ? '&' : '?'}${RUN_PARAMETER}${id}`

/** The query of `url`, from its `?`, with `command` in place of any that it had. */
function queryWith(url: string, command?: string): string {
  const kept = queryParameters(url).filter((parameter) => !isCommandParameter(parameter))
  if (command) kept.push(URL_COMMAND + command)
  return kept.length > 0 ? `?${kept.join('&')}` : ''
}

/** The request's own URL, relative to itself, and so right under any prefix that a proxy stripped. */
export function relativeUrl(c: Context, command?: string): string {
  const { url } = c.req
  const { pathname } = new URL(url)
  return queryWith(url, command) || `.${pathname.slice(pathname.lastIndexOf('/'))}`
}

/** Only a proxy can say what prefix it stripped. */
export const strippedPrefix = (c: Context): string =>
  /^(?:\/[\w.~%@+-]+)+/.exec(c.req.header('x-forwarded-prefix') ?? '')?.[0] ?? ''

/** The request's own URL for use from another page. */
export function rootedUrl(c: Context, command?: string): string {
  const { url } = c.req
  // Two leading slashes would name another host.
  return strippedPrefix(c) + new URL(url).pathname.replace(/^\/+/, '/') + queryWith(url, command)
}
