// Keeps other sites from cancelling, retrying or resetting on a visitor's behalf. Browsers send
// `Sec-Fetch-Site` only to HTTPS and localhost; elsewhere the request has to name a page on our own host.

import type { Context } from 'hono'
import type { ReceivedCommand } from './read-command.js'
import { strippedPrefix } from './urls.js'

/**
 * Cancel and Retry are GETs, as the route may have no other method. A link has to come from one of our
 * pages. A script on another origin that sets our header also sends `Origin`, and an API client sends none.
 * The app's `origins` count as our own.
 */
export function isSameOriginCommand(
  c: Context,
  { inUrl }: ReceivedCommand,
  origins: readonly string[] = [],
): boolean {
  const source = c.req.header(inUrl ? 'referer' : 'origin')
  if (origins.some((origin) => source === origin || source?.startsWith(`${origin}/`))) return true
  const site = c.req.header('sec-fetch-site')
  if (site) return site === 'same-origin'
  return source ? isOnOwnHost(c, source) : !inUrl
}

/** The dashboard's forms. Browsers send `Origin` with every POST, so a request without it is refused. */
export function isSameOriginPost(c: Context): boolean {
  const site = c.req.header('sec-fetch-site')
  return site ? site === 'same-origin' : isOnOwnHost(c, c.req.header('origin') ?? '')
}

/** The scheme is not compared, as a proxy that ends TLS changes it. Each proxy may add a host, and the first is the visitor's. */
export function isOnOwnHost(c: Context, url: string): boolean {
  const forwarded = c.req.header('x-forwarded-host')?.split(',')[0]?.trim()
  return URL.canParse(url) && [new URL(c.req.url).host, forwarded].includes(new URL(url).host)
}

/** Whether a page at this very path has sent the browser here, as one without a script does. */
export function isFromOwnPage(c: Context): boolean {
  if (c.req.header('sec-fetch-site') === 'same-origin' && !c.req.header('sec-fetch-user')) return true
  // Plain HTTP has neither header, and Chromium ascribes a refresh to a user who has just touched the page.
  const referer = c.req.header('referer') ?? ''
  return (
    isOnOwnHost(c, referer) && new URL(referer).pathname === strippedPrefix(c) + new URL(c.req.url).pathname
  )
}
