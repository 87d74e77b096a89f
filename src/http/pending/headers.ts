import type { Context } from 'hono'
import { HEADER, PANEL_HEADER, STREAM_HEADER } from '../../../views/protocol.js'

/** The greatest age that a cache has to understand. */
const OLDEST = String(2 ** 31)

const VARY = [HEADER, STREAM_HEADER, PANEL_HEADER].join(', ')

/** No cache may give a pending response to a later request. */
export function keepOutOfCaches(c: Context): void {
  c.header('Cache-Control', 'no-store')
  // A middleware may give every response a `Cache-Control` of its own, under which this one is stale at once.
  c.header('Age', OLDEST)
  // A service worker heeds only `Vary`. With `Vary: *`, one that stores every response would throw.
  c.header('Vary', VARY, { append: true })
}

const EXPOSED = [HEADER, 'Location', 'Retry-After', 'Preference-Applied'].join(', ')

/** Lets a script on another origin read our headers. Whether it may read the response at all is up to the app. */
export function exposeHeaders(c: Context): void {
  if (c.req.header('origin')) c.header('Access-Control-Expose-Headers', EXPOSED, { append: true })
}

/** Sends an RFC 9457 answer, with the headers that have been set for this request. */
export const sendProblem = (c: Context, problem: Response): Response => c.newResponse(problem.body, problem)
