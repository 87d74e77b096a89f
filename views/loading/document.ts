// A whole loading or error page: a view, with the state that browser/loading-page.ts reads.
import { html, raw } from 'hono/html'
import { formatTabTitle } from '../format.js'
import type { Html } from '../html.js'
import { finishedCard } from './built-in-views.js'
import type { Text } from './text.js'

export interface PageState {
  title: string
  /** Goes before the title in the tab: how far the job has got, or what became of it. */
  headline: string | undefined
  text: Text
  /** The runs that the page follows, as `formatRuns` writes them. */
  runs: string
  /** The revision that is shown. Unset when there is nothing to wait for. */
  seen: number | undefined
  /** Seconds until a refused page asks again. */
  retryAfter: number | undefined
  /** Milliseconds that the script may go without a poll. */
  longestPause: number
}

export interface Head {
  stylesheet: string
  script: string
  nonce: string | undefined
  /** How the page goes on without its script, which cancels this. */
  refresh: { delay: number; url: string } | undefined
}

/** A view may be a whole document, from the app's own layout, or just a piece of one. */
export function splitDocument(view: string): { before: string; body: string; after: string } {
  const headEnd = Math.max(view.search(/<\/head\s*>/i), 0)
  const opening = /<body(?:\s(?:"[^"]*"|'[^']*'|[^'">])*)?>/i.exec(view.slice(headEnd))
  if (!opening) return { before: '', body: view.replace(/^\s*<!doctype[^>]*>/i, ''), after: '' }
  const start = headEnd + opening.index + opening[0].length
  const end = [...view.matchAll(/<\/body\s*>/gi)].at(-1)?.index ?? view.length
  return { before: view.slice(0, start), body: view.slice(start, end), after: view.slice(end) }
}

/** Puts the button at the end of a view's body. */
export async function withButton(view: string, button: Html): Promise<string> {
  const { before, body, after } = splitDocument(view)
  return before + body + (await button) + after
}

export const pageButton = (label: string, url: string, command: string): Html =>
  html`<a class="hono-worker-button" href="${url}" rel="nofollow" referrerpolicy="same-origin" hx-boost="false" data-hono-worker="${command}">${label}</a>`

/** What is inside `<body>`. A poll is answered with this alone. */
export const pageBody = (
  view: string,
  { text, headline, runs, seen, retryAfter, longestPause }: PageState,
): Html =>
  html`${raw(splitDocument(view).body)}
<p id="hono-worker-notice" class="hono-worker-notice" role="status"></p>
<template id="hono-worker" data-ids="${runs}" data-seen="${seen}" data-retry-after="${retryAfter}" data-longest-pause="${longestPause}" data-headline="${headline}" data-finished="${text.finished}" data-reconnecting="${text.reconnecting}" data-too-many="${text.tooMany}" data-downloaded="${text.downloaded}" data-download-again="${text.downloadAgain}">${finishedCard(text)}</template>`

export function pageDocument(
  view: string,
  state: PageState,
  { stylesheet, script, nonce, refresh }: Head,
): Html {
  const nonced = nonce && html` nonce="${nonce}"`
  // Turbo would swap this page into the one before it, whose Back button our refresh would then undo.
  const ours = html`<meta name="robots" content="noindex">
<meta name="turbo-visit-control" content="reload">
${refresh && html`<meta http-equiv="refresh" content="${refresh.delay}; url=${refresh.url}">`}
<link rel="stylesheet" href="${stylesheet}"${nonced}>
<script defer src="${script}"${nonced}></script>`
  const body = pageBody(view, state)

  const { before, after } = splitDocument(view)
  if (before) {
    // Ours go first: the app's styles then win, and a <base> cannot redirect our relative URLs.
    const opening = /<head(?:\s[^>]*)?>|(?=<body)/i.exec(before)
    const at = (opening?.index ?? 0) + (opening?.[0].length ?? 0)
    return html`${raw(before.slice(0, at))}${ours}${raw(before.slice(at))}${body}${raw(after)}`
  }
  return wholeDocument(state, state.text, ours, body)
}

/** A page with no route of ours behind it to serve a stylesheet, and nothing to wait for. */
export const standaloneDocument = (
  view: Html,
  title: string,
  text: Text,
  css: string,
  nonce?: string,
): Html =>
  wholeDocument({ title }, text, html`<style${nonce && html` nonce="${nonce}"`}>${raw(css)}</style>`, view)

function wholeDocument(
  { title, headline, seen }: Pick<PageState, 'title'> & Partial<PageState>,
  text: Text,
  head: Html,
  body: Html,
): Html {
  const isDefault = title === text.title
  const isOver = !!headline && seen === undefined
  return html`<!doctype html>
<html lang="${text.lang}" dir="${text.dir}">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title data-title="${title}"${isDefault && html` data-default`}>${formatTabTitle(headline, isDefault && isOver ? '' : title)}</title>
${head}
</head>
<body class="hono-worker-page">${body}</body>
</html>`
}
