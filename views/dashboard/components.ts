// The pieces that several pages share.
import { html } from 'hono/html'
import type { Html } from '../html.js'
import { capitalized, duration, instant, number, plural, relative } from './format.js'
import { type Action, link, type PageQuery } from './links.js'
import type {
  BlockedJob,
  CapInTheWay,
  JobWithoutRunner,
  Progress,
  StateCounts,
  WorkerState,
} from './models.js'

/** What the overview and the list both show of the jobs that `query` picks. `names` are those of all jobs. */
export interface JobsModel {
  query: PageQuery
  names: string[]
  byState: StateCounts
  withoutRunner: JobWithoutRunner[]
  blocked: BlockedJob[]
}

export const entriesOf = (byState: StateCounts): [WorkerState, number][] =>
  Object.entries(byState) as [WorkerState, number][]

export const badge = (state: WorkerState): Html =>
  html`<span class="badge" data-state="${state}">${capitalized(state)}</span>`

export const when = (time: number, now: number): Html =>
  html`<time datetime="${new Date(time).toISOString()}" title="${instant(time)}">${relative(time, now)}</time>`

export const jobLink = (name: string): Html =>
  html`<a class="name" href="${link({ view: 'overview', name })}">${name}</a>`

export const empty = (message: string | Html): Html => html`<p class="empty">${message}</p>`

export const card = (id: string, heading: string, body: Html, aside?: string | Html): Html =>
  html`<section class="card" id="${id}"><header><h2>${heading}</h2>${aside && html`<span class="quiet">${aside}</span>`}</header>${body}</section>`

export const table = (kind: string, headings: string[], rows: Html[]): Html =>
  html`<table class="${kind}"><thead><tr>${headings.map((heading) => html`<th scope="col">${heading}</th>`)}</tr></thead><tbody>${rows}</tbody></table>`

export const choice = (url: string, current: boolean, label: string | Html): Html =>
  html`<a href="${url}"${current && html` aria-current="page"`}>${label}</a>`

export function progressBar({ done, total }: Progress): Html {
  if (done === undefined) return html``
  if (!total) return html`<span class="meter">${number(done)} done</span>`
  return html`<span class="meter"><progress aria-label="Progress" value="${done}" max="${total}"></progress>${number(done)} of ${number(total)}</span>`
}

/** The answer leads back to `from`. */
export const actionButton = (
  action: Action,
  id: string,
  from: PageQuery,
  label = capitalized(action),
): Html =>
  html`<form method="post" action="${link(from, { action, target: id })}"><button id="${action}-${id}" data-action="${action}">${label}</button></form>`

/** Opening the disclosure stands for a confirmation, and needs no script. */
export const confirmation = (id: string, label: string, warning: string, button: Html): Html =>
  html`<details class="confirm" id="confirm-${id}" name="confirm"><summary class="button">${label}</summary><div class="card"><p>${warning}</p>${button}</div></details>`

/** Live refresh leaves this alone, so that a choice which is half made survives. */
export function jobFilter({ view, name, state, tag, range }: PageQuery, names: string[]): Html {
  const kept = Object.entries({ view, state, range }).filter(([, value]) => value)
  const options = name === undefined || names.includes(name) ? names : [name, ...names]
  return html`<form id="job-filter" hx-morph-skip>
${kept.map(([field, value]) => html`<input type="hidden" name="${field}" value="${value}">`)}
<select name="name" aria-label="Job"><option value="">All jobs</option>${options.map(
    (one) => html`<option value="${one}"${one === name && html` selected`}>${one}</option>`,
  )}</select>${view === 'workers' && html`<input name="tag" aria-label="Tag" placeholder="Tag" value="${tag}" size="12" autocomplete="off" spellcheck="false">`}<button>Filter</button></form>`
}

export const noRunnerWarning = (withoutRunner: JobWithoutRunner[]): Html =>
  html`${
    withoutRunner.length > 0 &&
    html`<div class="note" id="unclaimed" data-tone="warning"><strong>No runner serves ${withoutRunner.length === 1 ? 'this job' : 'these jobs'}:</strong> ${withoutRunner.map(
      ({ name, count }, index) =>
        html`${index > 0 && ', '}<a class="name" href="${link({ view: 'workers', name, state: 'queued' })}">${name}</a> (${plural(count, 'queued Worker')})`,
    )}. Nothing will start until a process defines the job, with <code>run</code> left on.</div>`
  }`

/** As in "rate: 5 in 1 s". */
export const capSetting = (one: CapInTheWay): Html =>
  html`<code>${one.cap}</code>: ${number(one.limit)}${one.cap === 'rate' && ` in ${duration(one.per)}`}`

export const blockedNote = (blocked: BlockedJob[]): Html =>
  html`${
    blocked.length > 0 &&
    html`<div class="note" id="blocked"><strong>${blocked.length === 1 ? 'This queue is' : 'These queues are'} waiting for a cap:</strong> ${blocked.map(
      (job, index) =>
        html`${index > 0 && ', '}<a class="name" href="${link({ view: 'workers', name: job.name, state: 'queued' })}">${job.name}</a> (${capSetting(job)})`,
    )}</div>`
  }`
