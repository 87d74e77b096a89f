import { html } from 'hono/html'
import type { Bucket, Count } from '../../src/engine/engine.js'
import type { Html } from '../types.js'
import { capitalized, number } from './format.js'
import { historyCard } from './history.js'
import { card, empty, entriesOf, jobFilter, jobLink, type Tally, table, unclaimedWarning } from './parts.js'
import { link, type Place } from './place.js'

export interface JobSummary {
  name: string
  tally: Tally
  runners: number
}

export interface OverviewModel {
  place: Place
  names: string[]
  tally: Tally
  jobs: JobSummary[]
  stuck: Count[]
  buckets: Bucket[]
}

function jobRow({ name, tally, runners }: JobSummary): Html {
  const counts = entriesOf(tally).map(
    ([state, count]) =>
      html`<td data-label="${capitalized(state)}">${
        count === 0
          ? html`<span class="quiet">0</span>`
          : html`<a data-state="${state}" href="${link({ view: 'workers', name, state })}">${number(count)}</a>`
      }</td>`,
  )
  const served = runners > 0 ? number(runners) : html`<span class="badge" data-state="queued">None</span>`
  return html`<tr id="job-${encodeURIComponent(name)}"><td>${jobLink(name)}</td>${counts}<td data-label="Runners">${served}</td></tr>`
}

export function overviewView({ place, names, tally, jobs, stuck, buckets }: OverviewModel): Html {
  const { name } = place
  const tiles = entriesOf(tally).map(
    ([state, count]) =>
      html`<a class="card tile" id="count-${state}" data-state="${state}" href="${link({ view: 'workers', name, state })}"><span>${capitalized(state)}</span> <b>${number(count)}</b></a>`,
  )
  const headings = ['Job', ...Object.keys(tally).map(capitalized), 'Runners']
  const list =
    jobs.length > 0 ? table('numbers', headings, jobs.map(jobRow)) : empty('There is no job to show.')

  return html`<div class="heading"><h1>${name ?? 'Overview'}</h1>${jobFilter(place, names)}</div>
${unclaimedWarning(stuck)}
<nav class="tiles" id="counts" aria-label="Stored Workers by state">${tiles}</nav>
${historyCard(place, buckets)}
${card('jobs', 'Jobs', list, 'Workers stored now')}`
}
