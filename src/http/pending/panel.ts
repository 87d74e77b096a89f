// What the app's own htmx gets: a panel while it waits, and a way to the result if that is a file.

import { randomBytes } from 'node:crypto'
import type { Context } from 'hono'
import {
  downloadCard,
  LIVE_SELECTOR,
  livePart,
  PANEL_SELECTOR,
  type PanelPoll,
  type PanelRequest,
  panelButton,
  panelFragment,
  panelRemoval,
} from '../../../views/loading/panel.js'
import { formatCommand, formatRuns, HEADER, PANEL_HEADER, type Situation } from '../../../views/protocol.js'
import { dueIn } from '../../engine/waits.js'
import { RETRY_AFTER } from '../../support/errors.js'
import { assetVersion, nonceOf } from '../assets.js'
import { htmxVersion, isHistoryRestore } from '../client-type.js'
import { isHeld } from '../hold-request.js'
import type { JobRequest } from '../job-request.js'
import { rootedUrl } from '../urls.js'
import { keepOutOfCaches } from './headers.js'
import { shownOutput } from './output.js'
import { keepsTrying, type PendingResponse, refusedRetry, runsOf, statusOf } from './pending-response.js'
import { renderView } from './render-view.js'
import type { TimeLeft } from './time-left.js'
import { elapsedOf, wordingOf } from './view-models.js'

const FASTEST_POLL = 500
const SLOWEST_POLL = 20_000

const pollingPanel = (c: Context): string[] =>
  /^(\w{1,32})\.(yes|no)\b/.exec(c.req.header(PANEL_HEADER) ?? '') ?? []

/** A fragment for an htmx element on one of the app's own pages. */
export async function sendPanel(request: JobRequest, pending: PendingResponse<Situation>): Promise<Response> {
  const { c, route, command } = request
  const [, knownId, filters] = pollingPanel(c)
  const id = knownId ?? newPanelId()
  const { markup, button, time } = await renderView(request, pending, {
    ...(await wordingOf(request)),
    panel: true,
    output: await shownOutput(route.core.reader, pending.record, true),
    button: (label, sent) => panelButton(id, label, panelRequest(c, sent)),
  })

  const runs = runsOf(request, pending)
  const next = panelRequest(c, refusedRetry(request, pending) ?? formatCommand('follow', runs))
  const poll: PanelPoll | undefined = keepsTrying(pending)
    ? {
        every: pollInterval(pending, time),
        filtersWork: restsWhenHidden(request, filters),
        // The time keeps a service worker from answering with a poll that it has stored.
        request: (work) => ({
          ...next,
          headers: { ...next.headers, [PANEL_HEADER]: `${id}.${work ? 'yes' : 'no'}.${Date.now()}` },
        }),
      }
    : undefined
  const live = livePart(id, markup, poll)
  if (poll && pending.record) await route.core.demand.askedFor(pending.record, poll.every)

  if (isHistoryRestore(c)) c.header('HX-Refresh', 'true')
  // While the run stays the same so does its button, which keeps its focus and its clicks if it is left alone.
  if (
    knownId &&
    pending.situation === 'waiting' &&
    command &&
    runs === formatRuns(command.ids, command.keyChanges)
  ) {
    return c.html(live, 202, { 'HX-Retarget': `#${id}-live`, 'HX-Reselect': LIVE_SELECTOR })
  }
  // htmx 2 shows no answer with an error status, and htmx 4 may be set up the same way.
  const keepsStatus = pending.situation === 'waiting' || (await isHeld(request))
  return c.html(panelFragment(live, button, panelStylesheet(c)), keepsStatus ? statusOf(pending) : 200, {
    'HX-Reselect': PANEL_SELECTOR,
  })
}

/** Resting takes a trigger's filter. Gives nothing until a poll has shown whether the page allows one. */
function restsWhenHidden(request: JobRequest, filters: string | undefined): boolean | undefined {
  if (request.route.definition.settings.abandonAfter < Infinity) return false
  if (filters) return filters === 'yes'
  // A page with a nonce has a policy, which is taken to forbid eval.
  return nonceOf(request.c) ? false : undefined
}

/** Call it with the real page in `c.res`. One that is swapped in elsewhere would leave the panel polling, and come again. */
export function removePanelIfLeft({ c, route }: JobRequest): void {
  const [, id] = pollingPanel(c)
  const { body, status, headers } = c.res
  if (!id || !(headers.has('hx-retarget') || headers.has('hx-reswap'))) return
  if (status >= 300 || headers.has('content-encoding')) return
  const removal = new TextEncoder().encode(panelRemoval(id, route.page.cancellable))
  const appending = new TransformStream({ flush: (stream) => stream.enqueue(removal) })
  c.res = new Response(body?.pipeThrough(appending) ?? removal, { status })
  for (const name of ['Content-Length', 'ETag']) c.header(name, undefined)
  c.header('Cache-Control', 'no-store')
}

const newPanelId = (): string => `hw${randomBytes(6).toString('hex')}`

const panelStylesheet = (c: Context): string =>
  rootedUrl(c, formatCommand('css', formatRuns([assetVersion('panel.css'), 'panel'])))

const panelRequest = (c: Context, command: string): PanelRequest => ({
  url: rootedUrl(c),
  headers: { ...elementHeaders(c), [HEADER]: command },
  htmx: htmxVersion(c),
})

/** These name the element that asked. A poll repeats them, or it would name our fragment to the app. */
const ELEMENT_HEADERS = ['HX-Target', 'HX-Trigger', 'HX-Trigger-Name', 'HX-Source']

const elementHeaders = (c: Context): Record<string, string> =>
  Object.fromEntries(ELEMENT_HEADERS.map((name) => [name, c.req.header(name)]).filter(([, value]) => value))

/**
 * A panel never holds a connection, as ten of them would block the page's links. It asks less often the
 * longer it has waited, but does not sleep through the finish that is expected.
 */
function pollInterval({ record }: PendingResponse, { remaining = Infinity }: TimeLeft): number {
  if (!record) return RETRY_AFTER * 1000
  const now = Date.now()
  const untilDue = dueIn(record, now)
  const byAge = Math.max(elapsedOf(record, now), untilDue) / 4
  const interval = Math.min(
    byAge,
    Math.max(remaining, byAge / 4),
    untilDue > 0 ? untilDue : Infinity,
    SLOWEST_POLL,
  )
  return Math.round(Math.max(interval, FASTEST_POLL))
}

const TEXTUAL = /^$|^text\/|[/+](json|xml|html|javascript)\b/i

export const isAttachment = ({ headers }: Response): boolean =>
  /^attachment/i.test(headers.get('content-disposition') ?? '')

/** htmx would paste a file's bytes into the page. Call it with the real page in `c.res`. */
export async function isFileForPanel(request: JobRequest): Promise<boolean> {
  const { res } = request.c
  const isFile = res.ok && (isAttachment(res) || !TEXTUAL.test(res.headers.get('content-type') ?? ''))
  return isFile && !(await isHeld(request))
}

const fileUrl = ({ c }: JobRequest, ids: string[]): string =>
  rootedUrl(c, formatCommand('follow', formatRuns(ids)))

/** The browser is sent to the file. An attachment is saved at once. Any other would take the page's place, so it only gets a link. */
export async function sendDownloadPanel(request: JobRequest): Promise<Response> {
  const { c, chain, client } = request
  const file = c.res
  file.body?.cancel().catch(() => {})
  chain.stopped = true
  const headers = [...file.headers].filter(
    ([name]) => !/^(content-(?!security)|etag|last-modified|accept-ranges|transfer-)/.test(name),
  )
  c.res = undefined
  c.res = new Response(null, { headers })
  keepOutOfCaches(c)

  const url = fileUrl(request, chain.ids)
  const start = isAttachment(file)
    ? panelRequest(c, formatCommand('download', formatRuns(chain.ids)))
    : undefined
  const card = downloadCard((await wordingOf(request)).text, url, start)
  const fragment = panelFragment(livePart(newPanelId(), String(await card)), undefined, panelStylesheet(c))
  c.res = await (client === 'boosted'
    ? c.body(null, 200, { 'HX-Redirect': url })
    : c.html(fragment, 200, { [HEADER]: 'download', 'HX-Reselect': PANEL_SELECTOR }))
  return c.res
}

/** htmx swaps nothing in when it is redirected, so this is a request of its own, after the finished panel. */
export function sendToFile(request: JobRequest): Response {
  return request.c.body(null, 200, { 'HX-Redirect': fileUrl(request, request.command?.ids ?? []) })
}
