import {
  type Head,
  type PageState,
  pageBody,
  pageButton,
  pageDocument,
  withButton,
} from '../../../views/loading/document.js'
import { formatCommand, formatRuns, type Situation, type Update } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import { isInQueue } from '../../engine/waits.js'
import { RETRY_AFTER } from '../../support/errors.js'
import { assetVersion, nonceOf } from '../assets.js'
import { runAsHandler } from '../handler/forward-context.js'
import { detachedContext } from '../handler/handler-context.js'
import type { JobRequest } from '../job-request.js'
import { relativeUrl, rootedUrl } from '../urls.js'
import { NO_OUTPUT, shownOutput } from './output.js'
import {
  keepsTrying,
  longestPause,
  type PendingResponse,
  refusedRetry,
  runsOf,
  statusOf,
} from './pending-response.js'
import { renderView, type ViewFormat } from './render-view.js'
import type { TimeLeft } from './time-left.js'
import { elapsedOf, type Wording, wordingOf } from './view-models.js'

/** Nothing announces a move up the queue, so a queued page is drawn again this often. */
const QUEUED_REDRAW = 3000
const LONGEST_REDRAW = 30_000

async function renderPage(
  request: JobRequest,
  pending: PendingResponse<Situation>,
  format: Wording & Pick<ViewFormat, 'output' | 'withContext'>,
): Promise<{ view: string; state: PageState; time: TimeLeft }> {
  const { markup, button, headline, time } = await renderView(request, pending, {
    ...format,
    panel: false,
    button: (label, command) => pageButton(label, relativeUrl(request.c, command), command),
  })
  const state: PageState = {
    title: format.title,
    text: format.text,
    headline,
    runs: runsOf(request, pending),
    seen: keepsTrying(pending) ? (pending.record?.rev ?? 0) : undefined,
    retryAfter: pending.refusal && !pending.final ? RETRY_AFTER : undefined,
    longestPause: longestPause(request),
  }
  return { view: button ? await withButton(markup, button) : markup, state, time }
}

/** For a stream of updates. The function that it gives is called after the request has been answered. */
export async function bodyRenderer(
  request: JobRequest,
): Promise<(record: WorkerRecord) => Promise<{ update: Update; goodFor: number }>> {
  const wording = await wordingOf(request)
  // Hono lets nobody change a response once it is being sent, which `c.render()` may try.
  const detached = request.route.page.loading && detachedContext(request, request.c.req.raw)
  const withContext: ViewFormat['withContext'] =
    detached && ((work) => runAsHandler(detached, request.c, () => work(detached)))

  return async (record) => {
    // The script fills the output's element, from the text that is sent beside the view.
    const format = { ...wording, output: NO_OUTPUT, withContext }
    const { view, state, time } = await renderPage(request, { situation: 'waiting', record }, format)
    const changesIn =
      time.pace || time.remaining ? Math.max((time.remaining ?? 0) / 30, 1000) : LONGEST_REDRAW
    const goodFor = isInQueue(record) ? QUEUED_REDRAW : Math.min(changesIn, LONGEST_REDRAW)
    return { update: { view: String(await pageBody(view, state)) }, goodFor }
  }
}

/** A whole page for a browser, or its new body for the script of one. */
export async function sendPage(request: JobRequest, pending: PendingResponse<Situation>): Promise<Response> {
  const { c, client, route } = request
  const wording = await wordingOf(request)
  // The script takes output only from a stream of updates.
  const output = client === 'script' ? NO_OUTPUT : await shownOutput(route.core.reader, pending.record, false)
  const { view, state } = await renderPage(request, pending, { ...wording, output })

  const refresh = metaRefresh(request, pending)
  const nextPollIn = Math.max(state.longestPause, (refresh?.delay ?? 0) * 1000)
  if (pending.record) await route.core.demand.askedFor(pending.record, nextPollIn)

  if (client === 'script') return c.html(pageBody(view, state), statusOf(pending))
  // htmx would swap in the body alone, without our head. A real navigation gets all of it.
  if (client === 'boosted') c.header('HX-Redirect', rootedUrl(c))
  const assetUrl = (type: 'css' | 'js'): string =>
    relativeUrl(c, formatCommand(type, formatRuns([assetVersion(`page.${type}`)])))
  const head: Head = { stylesheet: assetUrl('css'), script: assetUrl('js'), nonce: nonceOf(c), refresh }
  return c.html(pageDocument(view, state, head), statusOf(pending))
}

/**
 * Without a script there is no poll and no result cookie, so the refresh names the run in its URL. That is
 * how a run outlives a short `ttl`, and how a key that keeps changing is noticed.
 */
function metaRefresh(request: JobRequest, pending: PendingResponse): Head['refresh'] {
  const { c, command } = request
  if (!keepsTrying(pending)) return undefined
  const retry = refusedRetry(request, pending)
  if (retry) return { delay: RETRY_AFTER, url: relativeUrl(c, retry) }
  if (!pending.record) return { delay: 2, url: relativeUrl(c) }
  const slower = Math.round(Math.min(Math.max(elapsedOf(pending.record, Date.now()) / 10_000, 2), 15))
  // A refresh to another URL adds a history entry if it takes longer than a second.
  return {
    delay: command ? slower : 1,
    url: relativeUrl(c, formatCommand('follow', runsOf(request, pending))),
  }
}
