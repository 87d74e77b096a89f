import { html } from 'hono/html'
import { withoutReturn } from '../carriage-returns.js'
import type { Html } from '../html.js'
import { attemptsCard } from './attempts.js'
import {
  actionButton,
  badge,
  capSetting,
  card,
  confirmation,
  jobLink,
  noRunnerWarning,
  progressBar,
  when,
} from './components.js'
import { clip, instant, number, relative, size } from './format.js'
import { link, type PageQuery } from './links.js'
import type { CapInTheWay, ErrorDetails, JobWithoutRunner, Runner, WorkerSummary } from './models.js'
import { actionFor, runTime, waitingFor } from './worker-table.js'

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

interface NamedValue {
  name: string
  storedAt: number
  value: Preview
}

export interface WorkerModel {
  query: PageQuery
  worker: WorkerSummary
  /** The end of what the job has written, if anything. `size` is that of all of it. */
  output: { text: string; size: number; cut: boolean } | undefined
  input: Preview
  meta: Preview | undefined
  result: Preview | undefined
  /** The last of `stepCount`. */
  steps: NamedValue[]
  /** Unknown if the older entries, which were not read, may be sent values or waits. */
  stepCount: number | undefined
  /** What `workers.send()` has given it. */
  sent: NamedValue[]
  position: number | undefined
  cap: CapInTheWay | undefined
  runner: Runner | undefined
  /** The key's latest run, if that is another. */
  newer: string | undefined
  expiresAt: number | undefined
  withoutRunner: JobWithoutRunner[]
  now: number
}

/** The parser drops one line break after `<pre>`, which must not be the text's own. */
const block = (text: string, laidOut?: boolean): Html =>
  html`<pre tabindex="0"${laidOut && html` class="laid-out"`}>\n${text}</pre>`

const previewBody = ({ head, text, note, laidOut }: Preview): Html =>
  html`${head && block(head)}${text && block(text, laidOut)}${note && html`<p class="foot">${note}</p>`}`

const previewCard = (id: string, heading: string, preview: Preview): Html =>
  card(id, heading, previewBody(preview), size(preview.size))

/** The error, and after it each of its causes. Only the stack of a final error starts open. */
function errorChain({ name, message, stack, code, cause }: ErrorDetails, final: boolean, depth = 0): Html {
  const id = depth === 0 ? 'stack' : `stack-${depth}`
  return html`<p class="error">${depth > 0 && html`<span class="quiet">Caused by</span> `}<strong>${name}:</strong> ${message}${
    code !== undefined && html` <code class="quiet">${code}</code>`
  }</p>${stack && html`<details id="${id}"${final && html` open`}><summary>Stack</summary>${block(stack)}</details>`}${
    cause && errorChain(cause, false, depth + 1)
  }`
}

const errorCard = (error: ErrorDetails, final: boolean): Html =>
  card('error', final ? 'Error' : 'Latest error', errorChain(error, final))

const outputCard = ({ output }: WorkerModel): Html | undefined =>
  output &&
  card(
    'output',
    'Output',
    html`<div class="output" tabindex="0" role="log" aria-live="off" aria-label="Output"><pre>\n${withoutReturn(output.text)}</pre></div>`,
    output.cut ? `The end of ${size(output.size)}` : size(output.size),
  )

const disclosure = (id: string, { name, storedAt, value }: NamedValue, now: number): Html =>
  html`<details id="${id}"><summary><span class="name">${name}</span> <span class="quiet">${size(value.size)} · ${when(storedAt, now)}</span></summary>${previewBody(value)}</details>`

const sentCard = ({ sent, now }: WorkerModel): Html =>
  card(
    'sent',
    'Sent values',
    html`${sent.map((one) => disclosure(`sent-${encodeURIComponent(one.name)}`, one, now))}`,
  )

function stepsCard({ steps, stepCount, now }: WorkerModel): Html {
  if (stepCount === undefined) {
    const items = steps.map((step) => disclosure(`step-${encodeURIComponent(step.name)}`, step, now))
    return card('steps', 'Steps', html`${items}`, `The last ${steps.length}`)
  }
  const first = stepCount - steps.length + 1
  const items = steps.map((step, index) =>
    disclosure(`step-${first + index}`, { ...step, name: `${first + index}. ${step.name}` }, now),
  )
  const aside = first > 1 ? `The last ${steps.length} of ${number(stepCount)}` : `${stepCount} stored`
  return card('steps', 'Steps', html`${items}`, aside)
}

function progressCard({ worker, position, cap, now }: WorkerModel): Html | false {
  const { state, kind, progress, wait } = worker
  const awaited = waitingFor(worker, now)
  const since = wait && ` since ${relative(wait.since, now)}`
  const place = position ? `: number ${number(position)} in the queue` : ''
  const message = wait?.label || progress.message
  const lines = [
    awaited && awaited + (since ?? place),
    cap && html`It is held back by ${capSetting(cap)}`,
    state === 'queued' &&
      kind === 'wrapped' &&
      !worker.isSubmission &&
      'A wrapped handler runs only once its page has been requested.',
    message ? clip(message, 2000) : state === 'running' && !awaited && 'Running',
  ].filter(Boolean)
  if (lines.length === 0 && progress.done === undefined) return false
  const body = html`<div class="padded">${lines.map((line) => html`<p>${line}</p>`)}${progressBar(progress)}</div>`
  return card('progress', worker.finishedAt === null ? 'Progress' : 'Last progress', body)
}

function factsCard({ worker, runner, expiresAt, now }: WorkerModel): Html {
  const moment = (time: number | null | undefined): Html | false =>
    typeof time === 'number' && html`${when(time, now)}<small>${instant(time)}</small>`
  const facts = {
    Job: jobLink(worker.name),
    Kind: worker.kind === 'wrapped' ? 'Wrapped handler' : 'Defined job',
    Scope: worker.scope ? html`Private <code class="quiet">${worker.scope.slice(0, 8)}</code>` : 'Public',
    Tags:
      worker.tags.length > 0 &&
      html`${worker.tags.map((tag, index) => html`${index > 0 && ', '}<a class="name" href="${link({ view: 'workers', tag })}">${tag}</a>`)}`,
    Created: moment(worker.createdAt),
    Due: worker.state === 'queued' && !worker.wait && worker.runAt > now && moment(worker.runAt),
    Started: moment(worker.startedAt),
    'Waits since': moment(worker.wait?.since),
    'Times out': moment(worker.wait?.until),
    Finished: moment(worker.finishedAt),
    [expiresAt !== undefined && expiresAt <= now ? 'Expired' : 'Expires']:
      worker.finishedAt !== null && (moment(expiresAt) || 'Never'),
    'Run time': runTime(worker),
    Runner: runner && html`<a href="${link({ view: 'runners' })}">${runner.host}, pid ${runner.pid}</a>`,
  }
  const rows = Object.entries(facts).map(([term, value]) => value && html`<dt>${term}</dt><dd>${value}</dd>`)
  return card('facts', 'Details', html`<dl>${rows}</dl>`)
}

const resetButton = (id: string, query: PageQuery): Html =>
  confirmation(
    'reset',
    'Reset…',
    'This stops the Worker and deletes it with its result. The next request runs the job anew.',
    actionButton('reset', id, query, 'Reset this Worker'),
  )

export function workerView(model: WorkerModel): Html {
  const { query, worker, input, meta, result, newer, withoutRunner, now } = model
  const { id, name, state, error } = worker
  const wrapped = worker.kind === 'wrapped'
  const action = actionFor(worker)
  return html`<div class="heading"><div><h1>${name} ${badge(state)}</h1><code class="quiet">${id}</code></div>
<div class="actions">${action && actionButton(action, id, query)}${resetButton(id, query)}</div></div>
${noRunnerWarning(withoutRunner)}
${newer && html`<p class="note">There is <a href="${link({ view: 'worker', id: newer })}">a newer run</a> for the same key.</p>`}
<div class="split"><div>
${error && errorCard(error, state === 'failed')}
${state !== 'succeeded' && progressCard(model)}
${outputCard(model)}
${previewCard('input', wrapped ? 'Path' : 'Input', input)}
${meta && previewCard('meta', 'Meta', meta)}
${result && previewCard('result', wrapped ? 'Response' : 'Result', result)}
${model.steps.length > 0 && stepsCard(model)}
${model.sent.length > 0 && sentCard(model)}
${attemptsCard(worker, now)}
</div>${factsCard(model)}</div>`
}
