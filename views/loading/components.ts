// The pieces that the built-in views share. A custom view gets the clock and the output too.
import { html } from 'hono/html'
import { withoutReturn } from '../carriage-returns.js'
import { formatClock, formatNumber, formatStepTime } from '../format.js'
import type { Html } from '../html.js'
import { fill, type Text } from './text.js'
import type { CardExtras, StepView } from './types.js'

const MARKS = {
  done: 'M7 12.5l3.2 3.2L17 9',
  alert: 'M12 7v6m0 3.9v.1',
  stopped: 'M8 12h8',
  waiting: 'M12 7v5l3 2',
  running: 'M12 1.5a10.5 10.5 0 0 1 10.5 10.5',
}

export type Mark = keyof typeof MARKS

/** Without a label it is decoration. Its attributes make it an outline even where no stylesheet loads. */
export const icon = (mark: Mark, label?: string): Html =>
  html`<svg class="hono-worker-icon" data-mark="${mark}" viewBox="0 0 24 24" width="16" height="16" fill="none" stroke="currentColor" ${
    label ? html`role="img" aria-label="${label}"` : html`aria-hidden="true"`
  }><circle cx="12" cy="12" r="10.5"/><path d="${MARKS[mark]}"/></svg>`

export const linkButton = (label: string, url: string): Html =>
  html`<a class="hono-worker-button" href="${url}" hx-boost="false">${label}</a>`

export const tickingClock = (elapsed: number): Html =>
  html`<span data-hono-worker-elapsed="${elapsed}">${formatClock(elapsed)}</span>`

/** The text as `rewriteLines` gives it, and for the script which output it is and where it ends. */
export interface ShownOutput {
  text: string
  id: string
  end: number
}

/** It is not announced as it grows, as a screen reader would never stop talking. */
export const outputElement = (words: Text, { text, id, end }: ShownOutput): Html =>
  html`<div class="hono-worker-output" role="log" aria-live="off" aria-label="${words.output}" tabindex="0" dir="auto" data-hono-worker-output="${id}" data-end="${end}"${text.endsWith('\r') && html` data-returned`}${!withoutReturn(text) && html` hidden`}><div>${withoutReturn(text)}</div></div>`

const STEP_LOOKS = {
  done: ['done', 'stepDone'],
  running: ['running', 'stepRunning'],
  failed: ['alert', 'stepFailed'],
  stopped: ['stopped', 'stepStopped'],
} as const satisfies Record<StepView['state'], [Mark, keyof Text]>

function stepItem(text: Text, { label, state, elapsed }: StepView): Html {
  const [mark, word] = STEP_LOOKS[state]
  const time =
    state === 'running'
      ? tickingClock(elapsed)
      : elapsed < 60_000
        ? formatStepTime(text.lang, elapsed)
        : formatClock(elapsed)
  return html`<li data-state="${state}">${icon(mark, text[word])} <span>${label}</span> <small>${time}</small></li>`
}

/** Lists `most` steps, around the first that is still open. The others are only counted. */
export function checklist(
  text: Text,
  steps: StepView[],
  { stepsBefore, stepsAfter }: CardExtras,
  most: number,
): Html {
  if (steps.length === 0) return html``
  const open = steps.findIndex(({ state }) => state === 'running' || state === 'stopped')
  const start = Math.max(Math.min(steps.length - most, open < 0 ? Infinity : open - 2), 0)
  const shown = steps.slice(start, start + most)
  const more = (words: string, count: number): Html | false =>
    count > 0 && html`<li data-state="more">${fill(words, { count: formatNumber(text.lang, count) })}</li>`
  return html`<ol class="hono-worker-steps">${more(text.stepsBefore, stepsBefore + start)}${shown.map((step) => stepItem(text, step))}${more(
    text.stepsAfter,
    stepsAfter + steps.length - start - shown.length,
  )}</ol>`
}
