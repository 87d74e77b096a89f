// The request headers that a wrapped handler is shown.
import type { Context } from 'hono'
import { isSubmission } from '../client-type.js'
import { withoutOurCookies } from '../read-command.js'

/** These would make the stored page partial, empty or compressed, or are between our page and us. */
const HIDDEN_HEADERS = /^(if-.*|range|accept-encoding|prefer|hono-worker.*)$/

/** A submission's response is made for its one request. */
const SHOWN_TO_SUBMISSIONS = /^(if-.*|prefer)$/

/** A request header as the handler sees it. `name` is in lower case. */
export function visibleHeader({ req }: Context, name: string): string | undefined {
  if (HIDDEN_HEADERS.test(name) && !(isSubmission(req) && SHOWN_TO_SUBMISSIONS.test(name))) return undefined
  // A boosted link is sent on to a plain navigation, so the page has to be made for that.
  if (name.startsWith('hx-') && req.header('hx-boosted')) return undefined
  const value = req.header(name)
  return name === 'cookie' && value ? withoutOurCookies(value) || undefined : value
}

export function visibleHeaders(c: Context): [string, string][] {
  return [...c.req.raw.headers.keys()].flatMap((name): [string, string][] => {
    const value = visibleHeader(c, name)
    return value === undefined ? [] : [[name, value]]
  })
}

/** A `key` that reads an htmx header has to see it as the handler will, or a whole page is stored as the fragment. */
export function withoutBoostHeaders(c: Context, key: (c: Context) => unknown): unknown {
  const { req } = c
  if (!req.header('hx-boosted')) return key(c)
  const { raw } = req
  req.raw = new Request(raw.url, { headers: [...raw.headers].filter(([name]) => !name.startsWith('hx-')) })
  return new Promise((resolve) => resolve(key(c))).finally(() => {
    req.raw = raw
  })
}
