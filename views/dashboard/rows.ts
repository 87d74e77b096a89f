// A table of Workers, one to a row.
import { html } from 'hono/html'
import type { WorkerRecord } from '../../src/engine/record.js'
import type { Html } from '../types.js'
import { clip, duration, relative } from './format.js'
import { actionButton, badge, progressBar, table, when } from './parts.js'
import { type Action, link, type Place } from './place.js'

export interface Row {
  record: WorkerRecord
  /** The input on one line. */
  input: string
}

/** The latest attempt's length, so far. A queued Worker has none under way. */
export function runTime({ state, startedAt, finishedAt, runner }: WorkerRecord, now: number): string {
  const attempted = state !== 'queued' && startedAt !== null && runner !== null
  return attempted ? duration((finishedAt ?? now) - startedAt) : '–'
}

export function actionFor({ state }: WorkerRecord): Action | undefined {
  if (state === 'succeeded') return undefined
  return state === 'queued' || state === 'running' ? 'cancel' : 'retry'
}

export function waitingFor({ attempt, runAt }: WorkerRecord, now: number): string {
  const what = attempt === 0 ? 'Starts' : `Attempt ${attempt + 1} starts`
  if (runAt >= now + 1000) return `${what} ${relative(runAt, now)}`
  return attempt === 0 ? 'Waiting to start' : `Waiting for attempt ${attempt + 1}`
}

function detail(record: WorkerRecord, now: number): Html {
  const { state, progress, error, attempt } = record
  const line = (text: string | undefined): Html =>
    html`${text && html`<span class="line">${clip(text, 200)}</span>`}`
  if (state === 'queued') return line(waitingFor(record, now))
  if (state === 'running') return html`${progressBar(progress)}${line(progress.message)}`
  if (state === 'failed' && error) return line(`${error.name}: ${error.message}`)
  return line(attempt > 1 ? `After ${attempt} attempts` : undefined)
}

function row({ record, input }: Row, place: Place, now: number): Html {
  const { id, name, state, createdAt } = record
  const action = actionFor(record)
  return html`<tr id="worker-${id}">
<td><a class="name" id="open-${id}" href="${link({ view: 'worker', id })}">${name} <code class="quiet">${id.slice(0, 8)}</code></a><code class="line">${input}</code></td>
<td>${badge(state)}</td>
<td>${detail(record, now)}</td>
<td data-label="Created">${when(createdAt, now)}</td>
<td data-label="Run time">${runTime(record, now)}</td>
<td>${action && actionButton(action, id, place)}</td></tr>`
}

export const workerTable = (rows: Row[], place: Place, now: number): Html =>
  table(
    'workers',
    ['Worker', 'State', 'Detail', 'Created', 'Run time', 'Action'],
    rows.map((one) => row(one, place, now)),
  )
