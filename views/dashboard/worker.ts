import { html } from 'hono/html'
import type { Count, RunnerInfo } from '../../src/engine/engine.js'
import type { StoredError, WorkerRecord } from '../../src/engine/record.js'
import type { Html } from '../types.js'
import { attemptsCard } from './attempts.js'
import { clip, instant, number, size } from './format.js'
import { actionButton, badge, card, jobLink, progressBar, unclaimedWarning, when } from './parts.js'
import { link, type Place } from './place.js'
import { actionFor, runTime, waitingFor } from './rows.js'

/** As much of a stored value as a page can bear. */
export interface Preview {
  text: string
  /** Bytes, as stored. */
  size: number
  /** Says what was left out. */
  note?: string
  /** Its lines are laid out already, and must not be wrapped. */
  laidOut?: boolean
  /** A response's status and headers. */
  head?: string
}

export interface WorkerModel {
  place: Place
  record: WorkerRecord
  input: Preview
  result: Preview | undefined
  /** The last of `stepCount`. */
  steps: { name: string; storedAt: number; value: Preview }[]
  stepCount: number
  position: number | undefined
  runner: RunnerInfo | undefined
  /** The key's latest run, if that is another. */
  newer: string | undefined
  expiresAt: number | undefined
  stuck: Count[]
  now: number
}

/** The parser drops one line break after `<pre>`, which must not be the text's own. */
const block = (text: string, laidOut?: boolean): Html =>
  html`<pre tabindex="0"${laidOut && html` class="laid-out"`}>\n${text}</pre>`

const previewBody = ({ head, text, note, laidOut }: Preview): Html =>
  html`${head && block(head)}${text && block(text, laidOut)}${note && html`<p class="foot">${note}</p>`}`

const previewCard = (id: string, heading: string, preview: Preview): Html =>
  card(id, heading, previewBody(preview), size(preview.size))

const errorCard = ({ name, message, stack }: StoredError, final: boolean): Html =>
  card(
    'error',
    final ? 'Error' : 'Latest error',
    html`<p class="error"><strong>${name}:</strong> ${message}</p>${stack && html`<details id="stack"${final && html` open`}><summary>Stack</summary>${block(stack)}</details>`}`,
  )

function stepsCard({ steps, stepCount, now }: WorkerModel): Html {
  const first = stepCount - steps.length + 1
  const items = steps.map(
    ({ name, storedAt, value }, index) =>
      html`<details id="step-${first + index}"><summary><span class="name">${first + index}. ${name}</span> <span class="quiet">${size(value.size)} · ${when(storedAt, now)}</span></summary>${previewBody(value)}</details>`,
  )
  const aside = first > 1 ? `The last ${steps.length} of ${number(stepCount)}` : `${stepCount} stored`
  return card('steps', 'Steps', html`${items}`, aside)
}

function progressCard({ record, position, now }: WorkerModel): Html | false {
  const { state, kind, progress } = record
  const lines = [
    state === 'queued' &&
      waitingFor(record, now) + (position ? `: number ${number(position)} in the queue` : ''),
    state === 'queued' &&
      kind === 'wrapped' &&
      'A wrapped handler runs only once its page has been requested.',
    progress.message ? clip(progress.message, 2000) : state === 'running' && 'Running',
  ].filter(Boolean)
  if (lines.length === 0 && progress.done === undefined) return false
  const body = html`<div class="padded">${lines.map((line) => html`<p>${line}</p>`)}${progressBar(progress)}</div>`
  return card('progress', record.finishedAt === null ? 'Progress' : 'Last progress', body)
}

function factsCard({ record, runner, expiresAt, now }: WorkerModel): Html {
  const moment = (time: number | null | undefined): Html | false =>
    typeof time === 'number' && html`${when(time, now)}<small>${instant(time)}</small>`
  const facts = {
    Job: jobLink(record.name),
    Kind: record.kind === 'wrapped' ? 'Wrapped handler' : 'Defined job',
    Scope: record.scope ? html`Private <code class="quiet">${record.scope.slice(0, 8)}</code>` : 'Public',
    Created: moment(record.createdAt),
    Due: record.state === 'queued' && record.runAt > now && moment(record.runAt),
    Started: moment(record.startedAt),
    Finished: moment(record.finishedAt),
    [expiresAt !== undefined && expiresAt <= now ? 'Expired' : 'Expires']:
      record.finishedAt !== null && (moment(expiresAt) || 'Never'),
    'Run time': runTime(record, now),
    Runner: runner && html`<a href="${link({ view: 'runners' })}">${runner.host}, pid ${runner.pid}</a>`,
  }
  const rows = Object.entries(facts).map(([term, value]) => value && html`<dt>${term}</dt><dd>${value}</dd>`)
  return card('facts', 'Details', html`<dl>${rows}</dl>`)
}

/** Opening the disclosure stands for a confirmation, and needs no script. */
const resetButton = (id: string, place: Place): Html =>
  html`<details class="confirm" id="confirm-reset"><summary class="button">Reset…</summary><div class="card"><p>This stops the Worker and deletes it with its result. The next request runs the job anew.</p>${actionButton('reset', id, place, 'Reset this Worker')}</div></details>`

export function workerView(model: WorkerModel): Html {
  const { place, record, input, result, newer, stuck, now } = model
  const { id, name, state, error } = record
  const wrapped = record.kind === 'wrapped'
  const action = actionFor(record)
  return html`<div class="heading"><div><h1>${name} ${badge(state)}</h1><code class="quiet">${id}</code></div>
<div class="actions">${action && actionButton(action, id, place)}${resetButton(id, place)}</div></div>
${unclaimedWarning(stuck)}
${newer && html`<p class="note">There is <a href="${link({ view: 'worker', id: newer })}">a newer run</a> for the same key.</p>`}
<div class="split"><div>
${error && errorCard(error, state === 'failed')}
${state !== 'succeeded' && progressCard(model)}
${previewCard('input', wrapped ? 'Path' : 'Input', input)}
${result && previewCard('result', wrapped ? 'Response' : 'Result', result)}
${model.stepCount > 0 && stepsCard(model)}
${attemptsCard(record, now)}
</div>${factsCard(model)}</div>`
}
