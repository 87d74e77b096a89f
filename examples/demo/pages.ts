import { html } from 'hono/html'
import { type Line, REGIONS } from './sales.js'

type Html = ReturnType<typeof html>

const number = (value: number, digits = 0): string =>
  value.toLocaleString('en', { minimumFractionDigits: digits, maximumFractionDigits: digits })

const layout = (title: string, content: Html): Html => html`<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <title>${title}</title>
  <link rel="stylesheet" href="/style.css">
  <script defer src="/htmx.js"></script>
</head>
<body><header><a href="/">hono-worker demo</a></header><main><h1>${title}</h1>${content}</main></body>
</html>`

const card = (title: string, words: string | Html, control: Html): Html =>
  html`<section><h2>${title}</h2><p>${words}</p>${control}</section>`

const link = (href: string, label = href): Html => html`<a href="${href}">${label}</a>`

const form = html`<form method="post" action="/runs">
  <label>Year <input name="year" type="number" value="2024" min="2000" max="2100" required></label>
  <label>Start <select name="delay"><option value="0">now</option><option value="60">in a minute</option></select></label>
  <button>Run</button>
</form>`

const upload = html`<form method="post" action="/imports" enctype="multipart/form-data">
  <label>Orders <input name="file" type="file" accept=".csv" required></label>
  <button>Upload</button>
</form>`

export const home = (): Html =>
  layout(
    'One slow report, many ways',
    html`<p>The report resamples 400,000 generated orders, which takes several seconds. Change the year in a URL for a new run.</p>
    <div class="cards">
      ${card('Without the wrapper', 'The tab hangs, and every refresh does all the work again.', link('/plain/2026'))}
      ${card('With the wrapper', 'The same handler, run once. Refresh, open a second tab, or restart the server half way.', link('/report/2026'))}
      ${card('Word by word', 'A streamText() handler, on the loading page or as a shared stream. Refresh half way.', html`${link('/commentary/2026')} · ${link('/stream/2026')}`)}
      ${card('No progress calls', 'From the second visit on, the time left comes from earlier runs.', link('/quiet/2026'))}
      ${card('A failure', 'There are no orders for this year. It is retried once, and then you get the error page.', link('/report/1066'))}
      ${card('A download', 'The browser saves the file once, and the page says so.', link('/export/2026'))}
      ${card('Panels', 'Four htmx elements, each with its own progress.', link('/panels/2026'))}
      ${card('In a thread', 'A tight loop, while the site goes on answering.', link('/thread/2026'))}
      ${card('Ready before the visit', 'A schedule reruns this every ten minutes.', link('/region/2025/North', 'The North in 2025'))}
      ${card('Stale while revalidate', 'After 30 seconds you get the old page at once, while it is refreshed.', link('/region/2025/South', 'The South in 2025'))}
      ${card('A form for a defined job', 'Start, then follow by id. You may have one run at a time.', form)}
      ${card('An upload', html`A wrapped POST. Send a CSV, such as ${link('/imports/sample.csv', 'this sample')}, and download it with totals.`, upload)}
      ${card('Behind the scenes', 'Every Worker, runner and schedule.', html`${link('/admin/workers', 'Dashboard')} · ${link('/metrics', 'Metrics')}`)}
    </div>`,
  )

export const report = (year: number | string, lines: Line[], note?: string): Html =>
  layout(
    `Sales in ${year}`,
    html`<div class="scroll"><table>
      <thead><tr><th>Region</th><th>Orders</th><th>Revenue</th><th>Average</th><th>95% interval</th></tr></thead>
      <tbody>${lines.map(
        (
          line,
        ) => html`<tr><th>${line.region}</th><td>${number(line.orders)}</td><td>${number(line.revenue)}</td>
          <td>${number(line.average, 2)}</td><td>${number(line.low, 2)} to ${number(line.high, 2)}</td></tr>`,
      )}</tbody>
    </table></div>${note && html`<p>${note}</p>`}`,
  )

export const panels = (year: number): Html =>
  layout(
    `Regions in ${year}`,
    html`<div class="cards">${REGIONS.map(
      (region) => html`<section hx-get="/region/${year}/${region}" hx-trigger="load"></section>`,
    )}</div>`,
  )

export const panel = (line: Line): Html =>
  html`<h2>${line.region}</h2><p>Revenue of ${number(line.revenue)}, at ${number(line.average, 2)} an order.</p>`

export const csv = (lines: Line[]): string =>
  [Object.keys(lines[0] ?? {}), ...lines.map(Object.values)].map((row) => `${row}\n`).join('')
