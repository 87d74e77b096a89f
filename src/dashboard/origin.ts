import type { Context } from 'hono'

/**
 * Browsers send `Sec-Fetch-Site` only to HTTPS and localhost, but `Origin` with every POST. The scheme
 * is not compared, as a proxy that ends TLS changes it. A request that names no source is refused.
 */
export function comesFromOwnPage(c: Context): boolean {
  const site = c.req.header('sec-fetch-site')
  if (site) return site === 'same-origin'
  const origin = c.req.header('origin') ?? ''
  const hosts = [new URL(c.req.url).host, c.req.header('x-forwarded-host')?.split(',')[0]?.trim()]
  return URL.canParse(origin) && hosts.includes(new URL(origin).host)
}
