// Who is asking, and what they may ask for.
import type { Context } from 'hono'
import type { Directive } from './directive.js'

/** `script` is the script of our own page; `panel` and `boosted` are the app's htmx. */
export type Client = 'browser' | 'script' | 'panel' | 'boosted' | 'api'

/** Seconds that a request is held at most, whatever it prefers. */
const LONGEST_WAIT = 60

export function clientOf(c: Context, directive: Directive | undefined): Client {
  if (c.req.header('hx-boosted')) return 'boosted'
  if (c.req.header('hx-request') || isHistoryRestore(c)) return 'panel'
  if (!/text\/html(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))/i.test(c.req.header('accept') ?? '')) return 'api'
  return directive && !directive.inUrl ? 'script' : 'browser'
}

export const isHistoryRestore = (c: Context): boolean => !!c.req.header('hx-history-restore-request')

export const htmxVersion = (c: Context): 2 | 4 => (c.req.header('hx-request-type') ? 4 : 2)

export function isPrefetch(c: Context): boolean {
  const purposes = ['sec-purpose', 'purpose', 'x-purpose', 'x-moz'].map((name) => c.req.header(name))
  return /prefetch|prerender|preview/i.test(purposes.join()) || c.req.header('hx-preloaded') === 'true'
}

/** Nobody is looking at the answer, so the request starts and uses up nothing. Hono routes HEAD as GET. */
export const isPassive = (c: Context): boolean => c.req.method === 'HEAD' || isPrefetch(c)

/** The seconds of `Prefer: wait=N`. */
export function preferredWait(c: Context): number | undefined {
  const seconds = /(?:^|[,;\s])wait\s*=\s*"?(\d+)/i.exec(c.req.header('prefer') ?? '')?.[1]
  return seconds === undefined ? undefined : Math.min(Number(seconds), LONGEST_WAIT)
}

/**
 * Cancel and Retry are GETs, as the route may have no other method, so they need this check of their own.
 * Browsers send `Sec-Fetch-Site` only to HTTPS and localhost. Elsewhere a link must come from one of our
 * pages, and a script that sets our header from another origin gives itself away by `Origin`.
 */
export function isSameOrigin(c: Context, directive: Directive): boolean {
  const site = c.req.header('sec-fetch-site')
  if (site) return site === 'same-origin'
  const source = c.req.header(directive.inUrl ? 'referer' : 'origin')
  if (!source) return !directive.inUrl
  const hosts = [new URL(c.req.url).host, c.req.header('x-forwarded-host')]
  return URL.canParse(source) && hosts.includes(new URL(source).host)
}
