// The document around every page, with the ids that browser/dashboard.ts looks for.
import { html } from 'hono/html'
import type { Html } from '../html.js'
import { choice } from './components.js'
import { capitalized } from './format.js'
import { link, type PageName } from './links.js'

/** What an action came to. A URL can only choose among these, so no link can put words on the page. */
export const NOTICES = {
  cancelled: 'The Worker is cancelled.',
  finished: 'The Worker had already finished, so nothing was cancelled.',
  retried: 'A new run has been queued.',
  superseded: 'There already is a newer run, so none was started.',
  unfailed: 'Only a failed or cancelled Worker can be retried.',
  submission: 'A submission cannot be retried, as its body is not stored.',
  reset: 'The Worker has been reset.',
  retriedAll:
    'New runs have been queued, except for submissions, and for Workers that had a newer run already.',
  resetAll: 'The Workers that matched have been reset.',
  gone: 'That Worker is no longer stored.',
}

export type Notice = keyof typeof NOTICES

export interface Page {
  body: Html
  /** Whether there is any point in asking for it again. */
  live: boolean
}

export interface Frame {
  view: PageName
  notice: Notice | undefined
  stylesheet: string
  script: string
  nonce: string | undefined
}

const SECTIONS = ['overview', 'workers', 'runners', 'schedules'] as const

/** A refresh is answered with this alone. */
export const content = ({ body, live }: Page): Html =>
  html`<div id="content"${live && html` data-live`}>${body}</div>`

/** Under the `no-referrer` policy of Hono's `secureHeaders`, a form would post with `Origin: null`. */
export function layout(page: Page, { view, notice, stylesheet, script, nonce }: Frame): Html {
  const nonced = nonce && html` nonce="${nonce}"`
  const section = view === 'worker' ? 'workers' : view
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta name="robots" content="noindex">
<meta name="referrer" content="same-origin">
<title>${capitalized(view)} · hono-worker</title>
<link rel="stylesheet" href="${stylesheet}"${nonced}>
<script defer src="${script}"${nonced}></script>
</head>
<body>
<header class="top"><div>
<strong>hono-worker</strong>
<nav aria-label="Sections">${SECTIONS.map((one) => choice(link({ view: one }), one === section, capitalized(one)))}</nav>
<button id="live" type="button" title="Pause or resume live updates" hidden></button>
</div></header>
<main>
<p id="trouble" class="note" data-tone="bad" role="alert"></p>
${notice && html`<p id="notice" class="note" role="status">${NOTICES[notice]}</p>`}
${content(page)}
</main>
</body>
</html>`
}

export const problemView = (heading: string, detail: string): Html =>
  html`<section class="card problem"><h1>${heading}</h1><p>${detail}</p><a href="${link({ view: 'workers' })}">Go to the Workers</a></section>`
