import { html } from 'hono/html'
import type { Html } from '../html.js'
import { empty, jobLink, noRunnerWarning, when } from './components.js'
import { number } from './format.js'
import { link, type PageQuery } from './links.js'
import type { JobWithoutRunner, Runner } from './models.js'
import { type WorkerRow, workerTable } from './worker-table.js'

export interface RunnerLoad {
  runner: Runner
  /** It is the process that draws this page. */
  own: boolean
  running: number
  /** How many more it has in memory, which wait and so hold no slot. */
  waiting: number
  /** Some of those and of the `running`. */
  rows: WorkerRow[]
}

export interface RunnersModel {
  query: PageQuery
  runners: RunnerLoad[]
  /** Running Workers whose runner has gone silent. */
  orphans: WorkerRow[]
  /** Set if only this many running Workers were looked at. */
  cutAt: number | undefined
  withoutRunner: JobWithoutRunner[]
  now: number
}

const ALL_RUNNING = link({ view: 'workers', state: 'running' })

function runnerCard({ runner, own, running, waiting, rows }: RunnerLoad, { query, now }: RunnersModel): Html {
  const { id, host, pid, jobs, concurrency, startedAt, seenAt } = runner
  const load =
    concurrency >= Number.MAX_SAFE_INTEGER
      ? html`${number(running)} running`
      : html`<progress aria-label="Load" value="${running}" max="${concurrency}"></progress>${number(running)} of ${number(concurrency)} running`
  const more = running + waiting - rows.length
  return html`<section class="card" id="runner-${id}">
<header><h2>${host} <span class="quiet">pid ${pid}${own && ' · this process'}</span></h2><span class="meter">${load}${waiting > 0 && `, ${number(waiting)} waiting`}</span></header>
<div class="padded"><p class="quiet">Started ${when(startedAt, now)} · last seen ${when(seenAt, now)}</p>
<p class="tags">${jobs.length > 0 ? jobs.map(jobLink) : 'It runs no jobs.'}</p></div>
${rows.length > 0 ? workerTable(rows, query, now) : more === 0 && html`<p class="foot">Idle</p>`}
${more > 0 && html`<p class="foot"><a href="${ALL_RUNNING}">${number(more)} more running</a></p>`}
</section>`
}

export function runnersView(model: RunnersModel): Html {
  const { query, runners, orphans, cutAt, withoutRunner, now } = model
  return html`<div class="heading"><h1>Runners</h1></div>
${noRunnerWarning(withoutRunner)}
${cutAt && html`<p class="note">These figures cover the newest ${number(cutAt)} of the <a href="${ALL_RUNNING}">running Workers</a>.</p>`}
${runners.length > 0 ? runners.map((one) => runnerCard(one, model)) : html`<section class="card">${empty('No runner is alive.')}</section>`}
${
  orphans.length > 0 &&
  html`<section class="card" id="orphans"><header><h2>On a silent runner</h2><span class="quiet">These will be recovered</span></header>${workerTable(orphans, query, now)}</section>`
}`
}
