import type { Context } from 'hono'
import { html } from 'hono/html'
import { formatPercent } from '../../../views/format.js'
import type { Html } from '../../../views/html.js'
import { failedCard, loadingCard } from '../../../views/loading/built-in-views.js'
import { linkButton, outputElement, type ShownOutput } from '../../../views/loading/components.js'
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
  output: ShownOutput
  button(label: string, command: string): Html
  /** Calls a custom view. By default it gets the request's own context. */
  withContext?<T>(work: (c: Context) => Promise<T>): Promise<T>
}

interface Rendered {
  markup: string
  /** The button, if the view has not placed it. */
  button: Html | undefined
  /** What the tab's title says of it. */
  headline: string | undefined
  time: TimeLeft
}

/** Draws the one button that applies, if any does. A plain link takes the place of a command. */
function buttonFor(
  request: JobRequest,
  pending: PendingResponse<Situation>,
  { text, button }: ViewFormat,
): LoadingView['button'] | undefined {
  const { c, route } = request
  const link = (usual: string, url: string) => (label?: string) => linkButton(label ?? usual, url)
  const command = (usual: string, verb: Verb) => (label?: string) =>
    button(label ?? usual, formatCommand(verb, runsOf(request, pending)))

  if (pending.mayStartAgain) return link(text.restart, relativeUrl(c))
  const formUrl = keepsTrying(pending) ? undefined : route.formUrl?.(request)
  if (formUrl !== undefined) return link(text.back, formUrl)
  if (pending.situation === 'failed') return command(text.retry, 'retry')
  if (pending.situation === 'cancelled') return command(text.restart, 'retry')
  return pending.situation === 'waiting' && route.page.cancellable
    ? command(text.cancel, 'cancel')
    : undefined
}

/** The HTML of the `loading` or `failed` view, the app's own or the built-in one. */
export async function renderView(
  request: JobRequest,
  pending: PendingResponse<Situation>,
  { withContext = (work) => work(request.c), ...format }: ViewFormat,
): Promise<Rendered> {
  const { core, page, definition } = request.route
  const { situation, record } = pending
  const drawButton = buttonFor(request, pending, format)
  let hasButton = false
  const button = (label?: string): Html => {
    hasButton = true
    return drawButton?.(label) ?? html``
  }
  const common = { ...format, button, output: outputElement(format.text, format.output) }

  async function render<View extends LoadingView | FailedView>(
    view: View,
    builtIn: () => Html,
    custom: ((view: View, context: Context) => unknown) | undefined,
  ): Promise<Pick<Rendered, 'markup' | 'button'>> {
    let markup: string | undefined
    try {
      markup = custom && (await withContext((c) => textOf(c, custom(view, c))))
    } catch (err) {
      hasButton = false
      core.warn({ err, job: definition.name }, 'A custom view failed, so the built-in one is shown')
    }
    markup ??= String(await builtIn())
    return { markup, button: hasButton ? undefined : drawButton?.() }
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
  const place = { position, cap: blocked?.cap }
  const time = timeLeft(record, estimate, place, Date.now())
  const view = loadingView(common, record, place, time)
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
