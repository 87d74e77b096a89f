import type { Context } from 'hono'
import { queryWith } from './directive.js'

/** The request's own URL, relative to itself, and so right under any prefix that a proxy stripped. */
export function relativeUrl(c: Context, directive?: string): string {
  const { url } = c.req
  const { pathname } = new URL(url)
  return queryWith(url, directive) || `.${pathname.slice(pathname.lastIndexOf('/'))}`
}

/** The request's own URL for use from another page. Only a proxy can say what prefix it stripped. */
export function rootedUrl(c: Context): string {
  const { url } = c.req
  const prefix = /^(?:\/[\w.~%@+-]+)+/.exec(c.req.header('x-forwarded-prefix') ?? '')?.[0] ?? ''
  // Two leading slashes would name another host.
  return prefix + new URL(url).pathname.replace(/^\/+/, '/') + queryWith(url)
}
