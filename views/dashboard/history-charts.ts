import { html } from 'hono/html'
import type { Html } from '../html.js'
import { chart } from './bar-chart.js'
import { choice, table } from './components.js'
import { capitalized, DAY, duration, HOUR, instant, MINUTE, number, SECOND } from './format.js'
import { link, type PageQuery, type TimeRange } from './links.js'
import type { Bucket } from './models.js'

export const RANGES: Record<TimeRange, { label: string; length: number; step: number; tickEvery: number }> = {
  '1h': { label: 'Last hour', length: HOUR, step: MINUTE, tickEvery: 15 * MINUTE },
  '24h': { label: '24 hours', length: DAY, step: 30 * MINUTE, tickEvery: 6 * HOUR },
  '7d': { label: '7 days', length: 7 * DAY, step: 3 * HOUR, tickEvery: DAY },
}

export const DEFAULT_RANGE: TimeRange = '1h'

const OUTCOMES = ['succeeded', 'failed', 'cancelled'] as const

const times = (unit: number, factors: number[]): number[] => factors.map((factor) => factor * unit)

const COUNT_GRID = [
  ...[1, 2, 3, 5],
  ...[1, 2, 3, 4, 5, 6, 7].flatMap((power) => times(10 ** power, [1, 1.5, 2, 3, 4, 5, 7.5])),
]

const TIME_GRID = [
  ...[5, 10, 25, 50, 100, 250, 500],
  ...times(SECOND, [1, 2, 3, 5, 10, 15, 20, 30]),
  ...times(MINUTE, [1, 2, 3, 5, 10, 15, 30]),
  ...times(HOUR, [1, 2, 3, 6, 12]),
]

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 })
const weekday = new Intl.DateTimeFormat('en', { weekday: 'short', timeZone: 'UTC' })

const minuteOf = (at: number): string => instant(at).slice(0, 16)
const timed = (bucket: Bucket): number => bucket.succeeded + bucket.failed
const meanOf = (bucket: Bucket): number => bucket.totalTime / Math.max(timed(bucket), 1)
const timeIn = (bucket: Bucket, time: number): string => (timed(bucket) > 0 ? duration(time) : '–')

const sum = (a: Bucket, b: Bucket): Bucket => ({
  at: a.at,
  succeeded: a.succeeded + b.succeeded,
  failed: a.failed + b.failed,
  cancelled: a.cancelled + b.cancelled,
  totalTime: a.totalTime + b.totalTime,
  longestTime: Math.max(a.longestTime, b.longestTime),
})

const key = (series: string, value: string): Html =>
  html`<li data-series="${series}">${capitalized(series)} <b>${value}</b></li>`

type Tick = (at: number) => string | undefined

function outcomes(buckets: Bucket[], all: Bucket, step: number, tick: Tick): Html {
  const columns = buckets.map((bucket) => {
    const { at, succeeded, failed, cancelled } = bucket
    const counts = OUTCOMES.map((outcome) => `${number(bucket[outcome])} ${outcome}`)
    // Failures stand on the axis, where they are easiest to compare, and are drawn over the rest.
    const bars = [
      { series: 'cancelled', from: failed + succeeded, to: failed + succeeded + cancelled },
      { series: 'succeeded', from: failed, to: failed + succeeded },
      { series: 'failed', from: 0, to: failed },
    ]
    return { at, tooltip: `${minuteOf(at)} UTC: ${counts.join(', ')}`, bars }
  })
  const label = `Outcomes per ${step === MINUTE ? 'minute' : duration(step)}`
  return html`<figure id="outcomes"><figcaption><h3>${label}</h3><ul class="legend">${OUTCOMES.map((outcome) => key(outcome, number(all[outcome])))}</ul></figcaption>
${chart({ label, columns, grid: COUNT_GRID, formatValue: compact.format, tick })}</figure>`
}

function runTimes(buckets: Bucket[], all: Bucket, tick: Tick): Html {
  const columns = buckets.map((bucket) => ({
    at: bucket.at,
    tooltip: `${minuteOf(bucket.at)} UTC: mean ${timeIn(bucket, meanOf(bucket))}, longest ${timeIn(bucket, bucket.longestTime)}`,
    bars: [
      { series: 'longest', from: 0, to: bucket.longestTime },
      { series: 'mean', from: 0, to: meanOf(bucket) },
    ],
  }))
  return html`<figure id="run-times"><figcaption><h3>Run time</h3><ul class="legend">${key('mean', timeIn(all, meanOf(all)))}${key('longest', timeIn(all, all.longestTime))}</ul></figcaption>
${chart({ label: 'Run time', columns, grid: TIME_GRID, formatValue: duration, tick })}</figure>`
}

const figuresRow = (bucket: Bucket): Html =>
  html`<tr><td>${minuteOf(bucket.at)}</td>${OUTCOMES.map((outcome) => html`<td data-label="${capitalized(outcome)}">${number(bucket[outcome])}</td>`)}<td data-label="Mean">${timeIn(bucket, meanOf(bucket))}</td><td data-label="Longest">${timeIn(bucket, bucket.longestTime)}</td></tr>`

/** `buckets` has one for every step of the range, empty ones too. */
export function historyCard(query: PageQuery, buckets: Bucket[]): Html {
  const current = query.range ?? DEFAULT_RANGE
  const { step, tickEvery } = RANGES[current]
  const tick: Tick = (at) => {
    if (at % tickEvery !== 0) return undefined
    return tickEvery === DAY ? weekday.format(at) : minuteOf(at).slice(-5)
  }
  const all = buckets.reduce(sum)
  const active = buckets.filter((bucket) => timed(bucket) + bucket.cancelled > 0).reverse()
  const headings = ['From (UTC)', 'Succeeded', 'Failed', 'Cancelled', 'Mean', 'Longest']

  return html`<section class="card" id="history"><header><h2>History <span class="quiet">in UTC</span></h2>
<nav class="choices" aria-label="Range">${Object.entries(RANGES).map(([range, { label }]) => choice(link(query, { range }), range === current, label))}</nav></header>
<div class="charts">${outcomes(buckets, all, step, tick)}${runTimes(buckets, all, tick)}</div>
${
  active.length > 0
    ? html`<details id="figures"><summary>Show as a table</summary>${table('numbers', headings, active.map(figuresRow))}</details>`
    : html`<p class="foot">No Worker finished in this time.</p>`
}</section>`
}
