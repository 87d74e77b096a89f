import { html } from 'hono/html'
import type { Count, RunnerInfo } from '../../src/engine/engine.js'
import type { Html } from '../types.js'
import { number } from './format.js'
import { empty, jobLink, unclaimedWarning, when } from './parts.js'
import { link, type Place } from './place.js'
import { type Row, workerTable } from './rows.js'

export interface RunnerSummary {
  runner: RunnerInfo
  /** It is the process that draws this page. */
  own: boolean
  running: number
  /** Some of the `running`. */
  rows: Row[]
}

export interface RunnersModel {
  place: Place
  runners: RunnerSummary[]
  /** Running Workers whose runner has gone silent. */
  orphans: Row[]
  /** Set if only this many running Workers were looked at. */
  cutAt: number | undefined
  stuck: Count[]
  now: number
}

const ALL_RUNNING = link({ view: 'workers', state: 'running' })

function runnerCard({ runner, own, running, rows }: RunnerSummary, { place, now }: RunnersModel): Html {
  const { id, host, pid, jobs, concurrency, startedAt, seenAt } = runner
  const load =
    concurrency >= Number.MAX_SAFE_INTEGER
      ? html`${number(running)} running`
      : html`<progress aria-label="Load" value="${running}" max="${concurrency}"></progress>${number(running)} of ${number(concurrency)} running`
  return html`<section class="card" id="runner-${id}">
<header><h2>${host} <span class="quiet">pid ${pid}${own && ' · this process'}</span></h2><span class="meter">${load}</span></header>
<div class="padded"><p class="quiet">Started ${when(startedAt, now)} · last seen ${when(seenAt, now)}</p>
<p class="tags">${jobs.length > 0 ? jobs.map(jobLink) : 'It runs no jobs.'}</p></div>
${rows.length > 0 ? workerTable(rows, place, now) : running === 0 && html`<p class="foot">Idle</p>`}
${running > rows.length && html`<p class="foot"><a href="${ALL_RUNNING}">${number(running - rows.length)} more running</a></p>`}
</section>`
}

export function runnersView(model: RunnersModel): Html {
  const { place, runners, orphans, cutAt, stuck, now } = model
  return html`<div class="heading"><h1>Runners</h1></div>
${unclaimedWarning(stuck)}
${cutAt && html`<p class="note">These figures cover the newest ${number(cutAt)} of the <a href="${ALL_RUNNING}">running Workers</a>.</p>`}
${runners.length > 0 ? runners.map((one) => runnerCard(one, model)) : html`<section class="card">${empty('No runner is alive.')}</section>`}
${
  orphans.length > 0 &&
  html`<section class="card" id="orphans"><header><h2>On a silent runner</h2><span class="quiet">These will be recovered</span></header>${workerTable(orphans, place, now)}</section>`
}`
}
