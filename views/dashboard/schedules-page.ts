import { html } from 'hono/html'
import type { Html } from '../html.js'
import { empty, noRunnerWarning, table, when } from './components.js'
import { duration, instant } from './format.js'
import { link } from './links.js'
import type { JobWithoutRunner } from './models.js'

export interface ScheduleSummary {
  id: string
  name: string
  input: string
  timing: { cron: string; timezone?: string } | { every: number }
  /** Unset once its last tick has passed. */
  nextAt: number | undefined
}

const timingOf = ({ timing }: ScheduleSummary): Html =>
  'every' in timing
    ? html`Every ${duration(timing.every)}`
    : html`<code>${timing.cron}</code><small>${timing.timezone ?? 'The server’s time zone'}</small>`

function row(schedule: ScheduleSummary, now: number): Html {
  const { id, name, input, nextAt } = schedule
  const next = nextAt === undefined ? 'Never' : html`${when(nextAt, now)}<small>${instant(nextAt)}</small>`
  return html`<tr id="schedule-${id}"><td><a class="name" href="${link({ view: 'workers', name })}">${name}</a><code class="line">${input}</code></td><td data-label="Timing">${timingOf(schedule)}</td><td data-label="Next run">${next}</td></tr>`
}

/** Each `input` is already put on one line. */
export function schedulesView(
  schedules: ScheduleSummary[],
  withoutRunner: JobWithoutRunner[],
  now: number,
): Html {
  const rows = schedules.map((schedule) => row(schedule, now))
  return html`<div class="heading"><h1>Schedules</h1></div>
${noRunnerWarning(withoutRunner)}
<section class="card" id="schedules">${
    rows.length > 0
      ? table('schedules', ['Job', 'Timing', 'Next run'], rows)
      : empty(
          html`No live process declares a schedule. A defined job gets one with <code>.schedule()</code>.`,
        )
  }</section>`
}
