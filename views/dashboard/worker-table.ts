// A table of Workers, one to a row.
import { html } from 'hono/html'
import type { Html } from '../html.js'
import { actionButton, badge, progressBar, table, when } from './components.js'
import { clip, duration, relative } from './format.js'
import { type Action, link, type PageQuery } from './links.js'
import type { WorkerSummary } from './models.js'

export interface WorkerRow {
  worker: WorkerSummary
  /** The input on one line. */
  input: string
}

/** The latest attempt's length, so far. A queued Worker has none under way. */
export function runTime({ state, startedAt, runner, worked }: WorkerSummary): string {
  const attempted = state !== 'queued' && startedAt !== null && runner !== null
  return attempted ? duration(worked) : '–'
}

export function actionFor({ state, isSubmission }: WorkerSummary): Action | undefined {
  if (state === 'queued' || state === 'running') return 'cancel'
  return state === 'succeeded' || isSubmission ? undefined : 'retry'
}

/** Gives nothing for a Worker that is at work, or has finished. */
export function waitingFor(worker: WorkerSummary, now: number): string | undefined {
  const { state, attempt, runAt, past, waiting, wait } = worker
  if (wait) return `Waiting for “${wait.name}”`
  if (state !== 'queued') return waiting ? 'Waiting for another Worker' : undefined
  if (past.at(-1)?.cause === 'wait') return 'Waiting to resume'
  const what = attempt === 0 ? 'Starts' : `Attempt ${attempt + 1} starts`
  if (runAt >= now + 1000) return `${what} ${relative(runAt, now)}`
  return attempt === 0 ? 'Waiting to start' : `Waiting for attempt ${attempt + 1}`
}

function detail(worker: WorkerSummary, now: number): Html {
  const { state, progress, error, tries, wait } = worker
  const line = (text: string | undefined): Html =>
    html`${text && html`<span class="line">${clip(text, 200)}</span>`}`
  const awaited = waitingFor(worker, now)
  if (awaited) return html`${line(awaited)}${line(wait && `since ${relative(wait.since, now)}`)}`
  if (state === 'running') return html`${progressBar(progress)}${line(progress.message)}`
  if (state === 'failed' && error) return line(`${error.name}: ${error.message}`)
  return line(tries > 1 ? `After ${tries} attempts` : undefined)
}

function row({ worker, input }: WorkerRow, query: PageQuery, now: number): Html {
  const { id, name, state, createdAt } = worker
  const action = actionFor(worker)
  return html`<tr id="worker-${id}">
<td><a class="name" id="open-${id}" href="${link({ view: 'worker', id })}">${name} <code class="quiet">${id.slice(0, 8)}</code></a><code class="line">${input}</code></td>
<td>${badge(state)}</td>
<td>${detail(worker, now)}</td>
<td data-label="Created">${when(createdAt, now)}</td>
<td data-label="Run time">${runTime(worker)}</td>
<td>${action && actionButton(action, id, query)}</td></tr>`
}

export const workerTable = (rows: WorkerRow[], query: PageQuery, now: number): Html =>
  table(
    'workers',
    ['Worker', 'State', 'Detail', 'Created', 'Run time', 'Action'],
    rows.map((one) => row(one, query, now)),
  )
