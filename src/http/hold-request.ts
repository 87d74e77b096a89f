// The `hold` option: which requests wait for the real response, and never get a 202.
import type { Context } from 'hono'
import { andThen } from '../support/and-then.js'
import { isPrefetch, preferredWait } from './client-type.js'
import type { JobRequest } from './job-request.js'

/** Values of `Sec-Fetch-Dest` for what a browser loads once, and cannot load again by itself. */
const SUBRESOURCE = /^(image|audio|video|track|script|style|font|json|manifest|xslt|\w*worker|\w+worklet)$/

/** Browsers send no `Sec-Fetch-Dest` over plain HTTP. There, the first type in `Accept` tells some of them. */
const SUBRESOURCE_TYPE = /^(image\/|audio\/|video\/|text\/css\b|text\/event-stream$)/i

function cannotPoll(c: Context): boolean {
  if (preferredWait(c) !== undefined) return false
  const accept = c.req.header('accept') ?? ''
  const destination = c.req.header('sec-fetch-dest') ?? ''
  if (SUBRESOURCE.test(destination)) return true
  if (accept.includes('text/html')) return false
  // This is Chromium's <a download>. A visit that a service worker passes on differs only in its `Accept`.
  const isDownload = destination === 'empty' && c.req.header('sec-fetch-mode') === 'navigate'
  return isDownload || SUBRESOURCE_TYPE.test(accept)
}

function decide({ c, route, command, client }: JobRequest): boolean | Promise<boolean> {
  if (client === 'script' || command?.verb === 'poll' || isPrefetch(c)) return false
  const { hold } = route.page
  return andThen(typeof hold === 'function' ? hold(c) : hold, (chosen) =>
    chosen === undefined ? !command && cannotPoll(c) : Boolean(chosen),
  )
}

/** The app's function is called once for a request at most, and not at all for a page that is ready. */
export function isHeld(request: JobRequest): boolean | Promise<boolean> {
  request.held ??= decide(request)
  return request.held
}

interface BunServer {
  timeout?(request: Request, seconds: number): void
}

/** Bun cuts a request that has been silent for 10 seconds. It passes its server as `env`, or the app does as `env.server`. */
export function keepConnectionOpen(c: Context): void {
  if (!process.versions.bun) return
  const server: BunServer | undefined = c.env?.server ?? c.env
  if (typeof server?.timeout === 'function') server.timeout(c.req.raw, 0)
}
