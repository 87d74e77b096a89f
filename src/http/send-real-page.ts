// Sends the real page, and sets the few headers that we add to it.

import type { Context, Next } from 'hono'
import { DOWNLOAD_COOKIE, formatRuns, HEADER, REDIRECTED } from '../../views/protocol.js'
import { isFinished, NEVER, type WorkerRecord } from '../engine/record.js'
import { andThen } from '../support/and-then.js'
import { isPassive } from './client-type.js'
import type { JobRequest } from './job-request.js'
import { exposeHeaders } from './pending/headers.js'
import { isAttachment, isFileForPanel, removePanelIfLeft, sendDownloadPanel } from './pending/panel.js'

/** For a plain hit on a wrapped page, nothing here has to be waited for. */
export function sendRealPage(
  request: JobRequest,
  record: WorkerRecord,
  next: Next,
): Response | Promise<Response> {
  const { c, route, chain } = request
  chain.ids.push(record.id)
  return andThen(route.sendResult(request, record, next), () => {
    if (chain.stopped) return keepForLaterJob(request, record)
    if (!c.req.header('hx-request')) return deliver(request, record)
    return isFileForPanel(request).then((isFile) =>
      isFile ? sendDownloadPanel(request) : deliver(request, record),
    )
  })
}

/** A later job on the route is still at work, and its page will need this result. */
async function keepForLaterJob(
  { c, route }: JobRequest,
  { id, keepUntil, linger }: WorkerRecord,
): Promise<Response> {
  if (keepUntil - Date.now() < linger / 2) {
    const until = Math.min(Date.now() + linger, NEVER)
    await route.core.engine.transitions.retain(id, { until }).catch(() => {})
  }
  return c.res
}

function deliver(request: JobRequest, record: WorkerRecord): Response | Promise<Response> {
  const { c, route, command } = request
  const isAwaited = record.undelivered && isFinished(record) && !isPassive(c)
  return andThen<unknown, Response>(isAwaited && route.core.actions.markDelivered(record), () => {
    addHeaders(request, record)
    if (command) removePanelIfLeft(request)
    return c.res
  })
}

function addHeaders(request: JobRequest, { ttl }: WorkerRecord): void {
  const { c, route, reloadedIds, command } = request
  // The tab that waited may keep its page for Back and Forward, which would otherwise run the job again.
  if (ttl === 0) setHeader(c, 'Cache-Control', reloadedIds ? 'private, no-cache' : 'no-store')
  if (route.personal) setHeader(c, 'Cache-Control', asPrivate(c.res.headers.get('cache-control')))

  // This tells a client that follows the run that such a status is the handler's own, and no outage.
  if (command?.inUrl && [408, 429, 502, 503, 504].includes(c.res.status)) {
    setHeader(c, HEADER, 'ready')
    exposeHeaders(c)
  }

  // If this is saved as a file, the loading page stays on screen, and learns of it from this cookie.
  if (reloadedIds && (c.res.ok ? isFile(c.res) : c.res.headers.has('location'))) {
    const value = (c.res.ok ? '' : REDIRECTED) + formatRuns(reloadedIds)
    c.header('Set-Cookie', `${DOWNLOAD_COOKIE}=${value}; Path=/; Max-Age=5; SameSite=Lax`, { append: true })
  }

  // htmx swaps in no error and no 204, so the progress fragment would stay, and poll for ever.
  if (command && (c.res.status >= 400 || c.res.status === 204) && request.client === 'panel') {
    c.res = new Response(c.res.body, { status: 200, headers: c.res.headers })
    c.header('Cache-Control', 'no-store')
  }
}

const isFile = (response: Response): boolean =>
  isAttachment(response) ||
  !/^(text\/(html|plain)|application\/json)/i.test(response.headers.get('content-type') ?? '')

function asPrivate(cacheControl: string | null): string {
  const kept = (cacheControl ?? '').split(',').map((part) => part.trim())
  return ['private', ...kept.filter((part) => part && !/^(public|private|s-maxage)\b/i.test(part))].join(', ')
}

/** `c.header()` copies a finished response, which is slow, but is the only way when its headers are frozen. */
function setHeader(c: Context, name: string, value: string): void {
  try {
    c.res.headers.set(name, value)
  } catch {
    c.header(name, value)
  }
}
