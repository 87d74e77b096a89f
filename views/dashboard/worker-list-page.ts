import { html } from 'hono/html'
import type { Html } from '../html.js'
import { bulkActions } from './bulk-actions.js'
import {
  blockedNote,
  choice,
  empty,
  entriesOf,
  type JobsModel,
  jobFilter,
  noRunnerWarning,
} from './components.js'
import { capitalized, number } from './format.js'
import { link } from './links.js'
import { type WorkerRow, workerTable } from './worker-table.js'

export interface WorkersModel extends JobsModel {
  rows: WorkerRow[]
  /** The cursor of the next page. */
  older: string | undefined
  now: number
}

const LOOKUP = html`<form id="lookup" role="search" hx-morph-skip><input type="hidden" name="view" value="worker"><input name="id" aria-label="Worker id" placeholder="Full Worker id" autocomplete="off" spellcheck="false" required><button>Find</button></form>`

export function workersView({
  query,
  names,
  byState,
  withoutRunner,
  blocked,
  rows,
  older,
  now,
}: WorkersModel): Html {
  const { view, name, state, tag, cursor } = query
  const all = Object.values(byState).reduce((a, b) => a + b)
  const tabs = [[undefined, all] as const, ...entriesOf(byState)].map(([one, count]) =>
    choice(
      link({ view, name, state: one, tag }),
      one === state,
      // Storage counts by job and state, not by tag.
      html`${capitalized(one ?? 'all')}${!tag && html` <span class="quiet">${number(count)}</span>`}`,
    ),
  )
  const pager = html`<nav class="foot" id="pager" aria-label="Pages"><span>${number(rows.length)} ${tag ? 'shown' : `of ${number(Math.max(state ? byState[state] : all, rows.length))}`}, newest first</span>
${cursor && html`<a class="button" id="newest" href="${link({ view, name, state, tag })}">Newest</a>`}
${older && html`<a class="button" id="older" rel="next" href="${link({ ...query, cursor: older })}">Older</a>`}</nav>`

  return html`<div class="heading"><h1>Workers</h1>${jobFilter(query, names)}${LOOKUP}</div>
${noRunnerWarning(withoutRunner)}
${blockedNote(blocked)}
<section class="card" id="list"><header><nav class="choices" id="states" aria-label="State">${tabs}</nav>${rows.length > 0 && bulkActions(query)}</header>
${rows.length > 0 ? workerTable(rows, query, now) : empty(cursor ? 'There are no older Workers.' : 'No stored Worker matches.')}
${(rows.length > 0 || cursor) && pager}</section>`
}
