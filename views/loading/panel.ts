// A fragment for the app's own htmx, version 2 or 4. It needs no script of ours.
import { html, raw } from 'hono/html'
import type { Html } from '../html.js'
import { splitDocument } from './document.js'
import type { Text } from './text.js'

export interface PanelRequest {
  url: string
  headers: Record<string, string>
  htmx: 2 | 4
}

export interface PanelPoll {
  every: number
  /** Whether htmx may evaluate a trigger's filter on this page. Unset until the first poll has shown it. */
  filtersWork: boolean | undefined
  request(filtersWork: boolean): PanelRequest
}

export const PANEL_SELECTOR = '.hono-worker-panel'
export const LIVE_SELECTOR = '.hono-worker-live'

const OUTAGES = [429, 502, 503, 504].map((status) => `hx-status:${status}="swap:none"`).join(' ')

/** The request must not take on what the app's elements around it say about their own requests. */
function request({ url, headers, htmx }: PanelRequest, whenBusy: 'drop' | 'replace'): Html {
  const shield =
    htmx === 2 ? 'hx-confirm="unset" hx-prompt="unset" hx-params="none"' : `hx-confirm="" ${OUTAGES}`
  return html`hx-get="${url}" hx-headers${htmx === 4 && ':append'}="${JSON.stringify(headers)}" hx-target="closest ${PANEL_SELECTOR}" hx-swap="outerHTML" hx-sync="closest ${PANEL_SELECTOR}:${whenBusy}" hx-push-url="false" hx-replace-url="false" ${raw(shield)}`
}

/** With an id, htmx gives the focus back to a button that a custom view has put in the part that is swapped. */
export const panelButton = (panelId: string, label: string, action: PanelRequest): Html =>
  html`<button type="button" id="${panelId}-button" class="hono-worker-button" hx-trigger="click consume" ${request(action, 'replace')}>${label}</button>`

/** `every` rather than a single delay, so that a poll which fails is followed by another. */
function pollers({ every, filtersWork, request: requestFor }: PanelPoll): Html {
  const { htmx } = requestFor(false)
  function poller(interval: number, filter: string, work: boolean): Html {
    const condition = filter && `[${filter}]`
    const trigger = htmx === 4 ? `every${condition} ${interval}ms` : `every ${interval}ms ${condition}`
    return html`<span hidden hx-trigger="${trigger.trim()}" ${request(requestFor(work), 'drop')}></span>`
  }
  if (filtersWork !== undefined) return poller(every, filtersWork ? '!document.hidden' : '', filtersWork)
  // A filter needs eval. Where that is forbidden, htmx 2 ignores the filter and htmx 4 never fires. So two
  // pollers race, and the one that wins tells the server which kind of page this is.
  const filterWins = htmx === 4
  return html`${poller(every, String(filterWins), filterWins)}${poller(every + 200, '', !filterWins)}`
}

/** The part of a panel that each poll replaces. */
export const livePart = (panelId: string, view: string, poll?: PanelPoll): Html =>
  html`<div class="hono-worker-live" id="${panelId}-live">${raw(splitDocument(view).body)}${poll && pollers(poll)}</div>`

export const panelFragment = (live: Html, button: Html | undefined, stylesheet: string): Html =>
  html`<div class="hono-worker-panel"><link rel="stylesheet" href="${stylesheet}">${live}${button}</div>`

/** Takes a panel's progress and its button off the page, wherever the response that this is part of goes. */
export const panelRemoval = (panelId: string, hasButton: boolean): string =>
  (hasButton ? ['live', 'button'] : ['live'])
    .map((part) => `<div id="${panelId}-${part}" hx-swap-oob="delete"></div>`)
    .join('')

/** With `start`, the download begins by itself. */
export const downloadCard = (text: Text, url: string, start: PanelRequest | undefined): Html =>
  html`<div class="hono-worker"><strong role="status">${text.ready}</strong></div><a class="hono-worker-button" href="${url}" hx-boost="false">${text.download}</a>${
    start && html`<span hidden hx-trigger="load" ${request(start, 'drop')}></span>`
  }`
