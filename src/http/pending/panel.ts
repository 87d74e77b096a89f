import { randomBytes } from 'node:crypto'
import type { Context } from 'hono'
import { outputElement } from '../../../views/loading/components.js'
import {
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
import { expectPollIn, mayBeAbandoned } from './next-poll.js'
import { panelOutput } from './output-for-views.js'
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
  const wording = await wordingOf(request)
  const {
    html: view,
    button,
    time,
  } = await renderView(request, pending, {
    ...wording,
    panel: true,
    output: outputElement(wording.text, await panelOutput(route.core.reader, pending.record)),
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
  const live = livePart(id, view, poll)
  if (poll) await expectPollIn(request, pending, poll.every)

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
  if (mayBeAbandoned(request)) return false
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

export const newPanelId = (): string => `hw${randomBytes(6).toString('hex')}`

export const panelStylesheet = (c: Context): string =>
  rootedUrl(c, formatCommand('css', formatRuns([assetVersion('panel.css'), 'panel'])))

export const panelRequest = (c: Context, command: string): PanelRequest => ({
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
