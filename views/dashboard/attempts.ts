import { html } from 'hono/html'
import type { Html } from '../html.js'
import { card, empty, table, when } from './components.js'
import { capitalized, duration } from './format.js'
import type { PastAttempt, WorkerState, WorkerSummary } from './models.js'

const CAUSES: Record<PastAttempt['cause'], [label: string, state: WorkerState, detail?: string]> = {
  error: ['Failed', 'failed'],
  crash: ['Crashed', 'failed', 'Its process died or froze'],
  shutdown: ['Handed back', 'cancelled', 'Its process shut down'],
  wait: ['Suspended', 'queued', 'It ended to wait for a sent value'],
}

interface Line extends Omit<PastAttempt, 'cause' | 'endedAt'> {
  time: number
  label: string
  state: WorkerState
}

function linesOf({ past, attempt, state, startedAt, worked, error }: WorkerSummary): Line[] {
  const lines: Line[] = past.map((one) => {
    const [label, state, detail] = CAUSES[one.cause]
    return { ...one, time: one.endedAt - one.startedAt, label, state, message: one.message ?? detail }
  })
  // Between attempts, the latest is among the past ones.
  if (startedAt === null || past.at(-1)?.attempt === attempt) return lines
  const message = state === 'failed' ? error?.message : undefined
  return [...lines, { attempt, startedAt, time: worked, label: capitalized(state), state, message }]
}

export function attemptsCard(worker: WorkerSummary, now: number): Html {
  const rows = linesOf(worker).map(
    ({ attempt, startedAt, time, label, state, message }) =>
      html`<tr><td>Attempt ${attempt}</td><td><span class="badge" data-state="${state}">${label}</span></td><td data-label="Started">${when(startedAt, now)}</td><td data-label="Run time">${duration(time)}</td><td class="wide">${message}</td></tr>`,
  )
  if (rows.length === 0) return card('attempts', 'Attempts', empty('None has begun.'))
  const aside = rows.length < worker.attempt ? `The last ${rows.length} of ${worker.attempt}` : undefined
  return card(
    'attempts',
    'Attempts',
    table('', ['Attempt', 'Outcome', 'Started', 'Run time', 'Detail'], rows),
    aside,
  )
}
