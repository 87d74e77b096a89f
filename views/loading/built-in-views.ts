// The built-in `loading` and `failed` views, and what a page shows when it outlives its reload.
import { html } from 'hono/html'
import { formatDuration, formatNumber } from '../format.js'
import type { Html } from '../html.js'
import { checklist, icon, type Mark } from './components.js'
import { estimatedShare } from './estimated-progress.js'
import { fill, type Text } from './text.js'
import type { CardExtras, FailedView, LoadingView } from './types.js'

const REASON_MARKS: Record<FailedView['reason'], Mark> = {
  failed: 'alert',
  tooLarge: 'alert',
  cancelled: 'stopped',
  missing: 'stopped',
  tooMany: 'waiting',
  unavailable: 'waiting',
}

const STEPS_ON_PAGE = 7
const STEPS_IN_PANEL = 5

/** A panel sits in the app's own page, which has its own landmarks and headings. */
function card(panel: boolean, top: Html | '', heading: string, rest: Html): Html {
  return panel
    ? html`<div class="hono-worker"><strong>${heading}</strong>${rest}</div>`
    : html`<main class="hono-worker">${top}<h1>${heading}</h1>${rest}</main>`
}

/** The wrapper keeps the output in its place among its siblings when the first step appears. */
const work = ({ text, steps, output, panel }: LoadingView | FailedView, extras: CardExtras): Html =>
  html`<div>${checklist(text, steps, extras, panel ? STEPS_IN_PANEL : STEPS_ON_PAGE)}</div>${output}`

function bar({ title, state, done, total, percent }: LoadingView, { pace }: CardExtras): Html {
  const amount =
    percent !== undefined
      ? html` value="${done}" max="${total}"`
      : pace &&
        html` value="${estimatedShare(pace).toFixed(3)}" data-worked="${pace.worked}" data-usual="${pace.usual}"`
  return html`<progress aria-label="${title}" data-state="${state}"${amount}></progress>`
}

export function loadingCard(view: LoadingView, extras: CardExtras): Html {
  const { text, done, total, remaining, panel } = view
  const { overdue, startsIn } = extras
  const number = (value: number): string => formatNumber(text.lang, value)
  const facts = [
    done !== undefined &&
      (total ? fill(text.count, { done: number(done), total: number(total) }) : number(done)),
    view.state !== 'delayed' && html`${text.elapsed} ${view.clock}`,
    remaining !== undefined && fill(text.remaining, { time: formatDuration(text.lang, remaining) }),
    startsIn !== undefined && fill(text.startsIn, { time: formatDuration(text.lang, startsIn) }),
    overdue === true && text.overdue,
  ].filter((fact) => fact !== false)

  // A panel's button is put after the card, where polls leave it alone.
  return card(
    panel,
    view.image ? html`<img class="hono-worker-image" src="${view.image}" alt="">` : '',
    view.title,
    html`<p class="hono-worker-status" role="status">${view.status}</p>
${bar(view, extras)}
<p class="hono-worker-facts">${facts.map((fact, index) => html`${panel && index > 0 && ' · '}<span>${fact}</span>`)}</p>
${work(view, extras)}${!panel && html`${view.button()}<p class="hono-worker-hint">${text.hint}</p>`}`,
  )
}

export function failedCard(view: FailedView, extras: CardExtras = { stepsBefore: 0, stepsAfter: 0 }): Html {
  const { text, panel, reason, id } = view
  const reference =
    reason === 'failed' && id && html`<p class="hono-worker-hint">${text.reference} <code>${id}</code></p>`
  return card(
    panel,
    icon(REASON_MARKS[reason]),
    view.status,
    html`<p class="hono-worker-status" role="alert">${view.detail}</p>${work(view, extras)}${!panel && view.button()}${reference}`,
  )
}

export const finishedCard = (text: Text): Html =>
  card(false, icon('done'), text.finished, html`<p class="hono-worker-status" role="status"></p>`)
