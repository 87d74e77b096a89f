import type { Context } from 'hono'
import { html } from 'hono/html'
import { formatPercent } from '../../../views/format.js'
import type { Html } from '../../../views/html.js'
import { failedCard, loadingCard } from '../../../views/loading/built-in-views.js'
import { linkButton } from '../../../views/loading/components.js'
import { estimatedShare } from '../../../views/loading/estimated-progress.js'
import type { FailedView, LoadingView } from '../../../views/loading/types.js'
import { formatCommand, type Situation, type Verb } from '../../../views/protocol.js'
import type { JobRequest } from '../job-request.js'
import { relativeUrl } from '../urls.js'
import { keepsTrying, type PendingResponse, runsOf } from './pending-response.js'
import { type TimeLeft, timeLeft } from './time-left.js'
import { extrasOf, failedView, loadingView, type Wording } from './view-models.js'

/** What differs between a whole page, an update to one, and a panel. */
export interface ViewFormat extends Wording {
  panel: boolean
  output: Html
  button(label: string, command: string): Html
  /** Calls a custom view. By default it gets the request's own context. */
  withContext?<T>(work: (c: Context) => Promise<T>): Promise<T>
}

export interface Rendered {
  html: string
  /** The button, if the view has not placed it. */
  button: Html | undefined
  /** What the tab's title says of it. */
  headline: string | undefined
  time: TimeLeft
}

function buttonFor(
  situation: Situation,
  { text }: Wording,
  cancellable: boolean,
): { label: string; verb: Verb } | undefined {
  if (situation === 'failed') return { label: text.retry, verb: 'retry' }
  if (situation === 'cancelled') return { label: text.restart, verb: 'retry' }
  return situation === 'waiting' && cancellable ? { label: text.cancel, verb: 'cancel' } : undefined
}

/** A plain link, which takes the button's place. */
function linkFor(
  request: JobRequest,
  pending: PendingResponse<Situation>,
  { text }: Wording,
): { label: string; url: string } | undefined {
  if (pending.mayStartAgain) return { label: text.restart, url: relativeUrl(request.c) }
  const url = keepsTrying(pending) ? undefined : request.route.formUrl?.(request)
  return url === undefined ? undefined : { label: text.back, url }
}

/** The HTML of the `loading` or `failed` view, the app's own or the built-in one. */
export async function renderView(
  request: JobRequest,
  pending: PendingResponse<Situation>,
  { withContext = (work) => work(request.c), ...format }: ViewFormat,
): Promise<Rendered> {
  const { core, page, definition } = request.route
  const { situation, record } = pending
  const action = buttonFor(situation, format, page.cancellable)
  const link = linkFor(request, pending, format)
  let hasButton = false
  const button = (label?: string): Html => {
    hasButton = true
    if (link) return linkButton(label ?? link.label, link.url)
    return action
      ? format.button(label ?? action.label, formatCommand(action.verb, runsOf(request, pending)))
      : html``
  }
  const common = { ...format, button }

  async function render<View extends LoadingView | FailedView>(
    view: View,
    builtIn: () => Html,
    custom: ((view: View, context: Context) => unknown) | undefined,
  ): Promise<Pick<Rendered, 'html' | 'button'>> {
    let markup: string | undefined
    try {
      markup = custom && (await withContext((c) => textOf(c, custom(view, c))))
    } catch (err) {
      hasButton = false
      core.warn({ err, job: definition.name }, 'A custom view failed, so the built-in one is shown')
    }
    markup ??= String(await builtIn())
    return { html: markup, button: (action || link) && !hasButton ? button() : undefined }
  }

  if (situation !== 'waiting') {
    const view = failedView(common, situation, pending)
    return {
      ...(await render(view, () => failedCard(view, extrasOf(record)), page.failed)),
      headline: view.status,
      time: {},
    }
  }
  if (!record) throw new Error('A waiting page needs its Worker')
  const [estimate, position, blocked] = await Promise.all([
    core.estimates.of(record.name),
    core.queue.position(record),
    core.queue.blockedBy(record),
  ])
  const cap = blocked?.cap
  const time = timeLeft(record, estimate, { position, cap }, Date.now())
  const view = loadingView(common, record, { position, cap }, time)
  const percent = view.percent ?? (time.pace && Math.floor(estimatedShare(time.pace) * 100))
  const headline = percent === undefined ? undefined : formatPercent(view.text.lang, percent)
  return {
    ...(await render(view, () => loadingCard(view, extrasOf(record, time)), page.loading)),
    headline,
    time,
  }
}

async function textOf(c: Context, returned: unknown): Promise<string> {
  const view = await returned
  if (view === undefined || view === null) throw new TypeError('The view returned nothing')
  return (view instanceof Response ? view : await c.html(view as string)).text()
}
