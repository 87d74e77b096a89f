import { html } from 'hono/html'
import type { Count } from '../../src/engine/engine.js'
import type { Html } from '../types.js'
import { capitalized, number } from './format.js'
import { choice, empty, entriesOf, jobFilter, type Tally, unclaimedWarning } from './parts.js'
import { link, type Place } from './place.js'
import { type Row, workerTable } from './rows.js'

export interface WorkersModel {
  place: Place
  names: string[]
  tally: Tally
  stuck: Count[]
  rows: Row[]
  /** The cursor of the next page. */
  older: string | undefined
  now: number
}

const LOOKUP = html`<form id="lookup" role="search" hx-morph-skip><input type="hidden" name="view" value="worker"><input name="id" aria-label="Worker id" placeholder="Full Worker id" autocomplete="off" spellcheck="false" required><button>Find</button></form>`

export function workersView({ place, names, tally, stuck, rows, older, now }: WorkersModel): Html {
  const { view, name, state, cursor } = place
  const all = Object.values(tally).reduce((a, b) => a + b)
  const tabs = [[undefined, all] as const, ...entriesOf(tally)].map(([one, count]) =>
    choice(
      link({ view, name, state: one }),
      one === state,
      html`${capitalized(one ?? 'all')} <span class="quiet">${number(count)}</span>`,
    ),
  )
  const pager = html`<nav class="foot" id="pager" aria-label="Pages"><span>${number(rows.length)} of ${number(Math.max(state ? tally[state] : all, rows.length))}, newest first</span>
${cursor && html`<a class="button" id="newest" href="${link({ view, name, state })}">Newest</a>`}
${older && html`<a class="button" id="older" rel="next" href="${link({ ...place, cursor: older })}">Older</a>`}</nav>`

  return html`<div class="heading"><h1>Workers</h1>${jobFilter(place, names)}${LOOKUP}</div>
${unclaimedWarning(stuck)}
<section class="card" id="list"><header><nav class="choices" id="states" aria-label="State">${tabs}</nav></header>
${rows.length > 0 ? workerTable(rows, place, now) : empty(cursor ? 'There are no older Workers.' : 'No stored Worker matches.')}
${(rows.length > 0 || cursor) && pager}</section>`
}
