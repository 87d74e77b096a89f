import { html } from 'hono/html'
import type { Html } from '../html.js'
import {
  blockedNote,
  card,
  empty,
  entriesOf,
  type JobsModel,
  jobFilter,
  jobLink,
  noRunnerWarning,
  table,
} from './components.js'
import { capitalized, number } from './format.js'
import { historyCard } from './history-charts.js'
import { link } from './links.js'
import type { Bucket, StateCounts, WorkerState } from './models.js'

export interface JobSummary {
  name: string
  byState: StateCounts
  /** How many of the queued are waiting for a sent value. */
  waiting: number
  runners: number
}

export interface OverviewModel extends JobsModel {
  jobs: JobSummary[]
  buckets: Bucket[]
}

const waitingShare = (state: WorkerState, waiting: number): Html | false =>
  state === 'queued' && waiting > 0 && html`<small>${number(waiting)} waiting for a value</small>`

function jobRow({ name, byState, waiting, runners }: JobSummary): Html {
  const counts = entriesOf(byState).map(
    ([state, count]) =>
      html`<td data-label="${capitalized(state)}">${
        count === 0
          ? html`<span class="quiet">0</span>`
          : html`<a data-state="${state}" href="${link({ view: 'workers', name, state })}">${number(count)}</a>`
      }${waitingShare(state, waiting)}</td>`,
  )
  const served = runners > 0 ? number(runners) : html`<span class="badge" data-state="queued">None</span>`
  return html`<tr id="job-${encodeURIComponent(name)}"><td>${jobLink(name)}</td>${counts}<td data-label="Runners">${served}</td></tr>`
}

export function overviewView({
  query,
  names,
  byState,
  jobs,
  withoutRunner,
  blocked,
  buckets,
}: OverviewModel): Html {
  const { name } = query
  const waiting = jobs.reduce((sum, job) => sum + job.waiting, 0)
  const tiles = entriesOf(byState).map(
    ([state, count]) =>
      html`<a class="card tile" id="count-${state}" data-state="${state}" href="${link({ view: 'workers', name, state })}"><span>${capitalized(state)}</span> <b>${number(count)}</b>${waitingShare(state, waiting)}</a>`,
  )
  const headings = ['Job', ...Object.keys(byState).map(capitalized), 'Runners']
  const list =
    jobs.length > 0 ? table('numbers', headings, jobs.map(jobRow)) : empty('There is no job to show.')

  return html`<div class="heading"><h1>${name ?? 'Overview'}</h1>${jobFilter(query, names)}</div>
${noRunnerWarning(withoutRunner)}
${blockedNote(blocked)}
<nav class="tiles" id="counts" aria-label="Stored Workers by state">${tiles}</nav>
${historyCard(query, buckets)}
${card('jobs', 'Jobs', list, 'Workers stored now')}`
}
