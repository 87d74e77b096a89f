// From a stored record to what a view is given.
import { formatDate, formatNumber, formatWait } from '../../../views/format.js'
import { tickingClock } from '../../../views/loading/components.js'
import { DEFAULT_TEXT, fill, type Text } from '../../../views/loading/text.js'
import type { CardExtras, FailedView, LoadingView, StepView } from '../../../views/loading/types.js'
import type { Update } from '../../../views/protocol.js'
import { type Progress, type WorkerRecord, waitOf } from '../../engine/record.js'
import { dueIn, isInQueue, triesOf } from '../../engine/waits.js'
import { liveOf, publicProgress } from '../../jobs/live-progress.js'
import type { JobRequest } from '../job-request.js'
import { checkText } from '../page-options.js'
import type { PendingResponse } from './pending-response.js'
import type { QueuePlace, TimeLeft } from './time-left.js'

export type Wording = Pick<LoadingView, 'title' | 'image' | 'text'>

type CommonFields = Wording & Pick<LoadingView, 'panel' | 'button' | 'output'>

export async function wordingOf({ c, route, client }: JobRequest): Promise<Wording> {
  const { page, definition } = route
  const given =
    typeof page.text === 'function'
      ? checkText(`A page of job "${definition.name}"`, await page.text(c))
      : page.text
  // Each waiting page keeps its text, so they share the default unless the app's code could change it.
  const text = given || page.loading || page.failed ? { ...DEFAULT_TEXT, ...given } : DEFAULT_TEXT
  // An app that has translated only `download` gets no English link.
  if (given?.download && !given.downloadAgain) text.downloadAgain = given.download
  const title = typeof page.title === 'function' ? await page.title(c) : page.title
  const image = typeof page.image === 'function' ? await page.image(c) : page.image
  // An app that has translated only the page's title gets that in its panels too.
  const standard = client === 'panel' && (given?.panelTitle || !given?.title) ? text.panelTitle : text.title
  return { text, title: String(title ?? standard), image }
}

/** While a Worker waits, the wait's label stands for its message. */
function progressOf(record: WorkerRecord): Progress {
  const label = waitOf(record)?.label
  return label ? { ...publicProgress(record), message: label } : publicProgress(record)
}

/** What a client that is no page is told of an unfinished Worker. */
export const workerForClient = (record: WorkerRecord): NonNullable<Update['worker']> => ({
  id: record.id,
  state: record.state,
  progress: progressOf(record),
})

/** To a visitor, a Worker that waits for a sent value is under way, however it is stored. */
function stateOf(record: WorkerRecord, now: number): LoadingView['state'] {
  if (!isInQueue(record)) return 'running'
  if (record.attempt === 0) return dueIn(record, now) > 0 ? 'delayed' : 'queued'
  return record.past.at(-1)?.cause === 'error' ? 'retrying' : 'queued'
}

function statusLine(
  view: Omit<LoadingView, 'status'>,
  record: WorkerRecord,
  text: Text,
  now: number,
): string {
  const retrying = (attempt: number): string =>
    fill(text.retrying, { attempt: formatNumber(text.lang, attempt) })
  switch (view.state) {
    case 'running': {
      const isRetry = record.failures > 0 && record.past.at(-1)?.cause !== 'wait'
      return (
        view.message || (waitOf(record) ? text.waiting : isRetry ? retrying(triesOf(record)) : text.running)
      )
    }
    case 'retrying':
      return retrying(triesOf(record) + 1)
    case 'delayed':
      return fill(text.delayed, {
        when: formatWait(text.lang, record.runAt - now),
        date: formatDate(text.lang, new Date(record.runAt)),
      })
    case 'queued':
      return view.position
        ? fill(text.position, { position: formatNumber(text.lang, view.position) })
        : text.queued
  }
}

export const elapsedOf = ({ past, runAt }: WorkerRecord, now: number): number =>
  Math.max(now - (past[0]?.startedAt ?? runAt), 0)

function stepsOf(record: WorkerRecord | undefined, now: number): StepView[] {
  const { steps = [] } = (record && liveOf(record).checklist) ?? {}
  const stoppedAt = record?.finishedAt ?? record?.past.at(-1)?.endedAt ?? now
  return steps.map(({ label, state, startedAt, duration }): StepView => {
    const cutShort = state === 'running' && record?.state !== 'running'
    const elapsed = duration ?? Math.max((cutShort ? stoppedAt : now) - startedAt, 0)
    return { label, state: cutShort ? 'stopped' : state, elapsed }
  })
}

/** What the built-in views get beside the view. */
export function extrasOf(record: WorkerRecord | undefined, time: TimeLeft = {}): CardExtras {
  const { before = 0, after = 0 } = (record && liveOf(record).checklist) ?? {}
  return { ...time, stepsBefore: before, stepsAfter: after }
}

export function loadingView(
  common: CommonFields,
  record: WorkerRecord,
  { position, cap }: QueuePlace,
  time: TimeLeft,
): LoadingView {
  const now = Date.now()
  const { done, total, message } = progressOf(record)
  const share = done !== undefined && total ? done / total : undefined
  const state = stateOf(record, now)
  const elapsed = elapsedOf(record, now)
  const view = {
    ...common,
    state,
    message,
    done,
    total,
    percent: share === undefined ? undefined : Math.floor(share * 100),
    elapsed,
    clock: tickingClock(elapsed),
    remaining: time.remaining,
    id: record.id,
    steps: stepsOf(record, now),
    position,
    startsAt: dueIn(record, now) > 0 ? new Date(record.runAt) : undefined,
    attempt: record.attempt,
  }
  const status = statusLine(view, record, common.text, now)
  // The public scope is everyone's, so its cap is none on this visitor's Workers.
  const reason = cap === 'maxRunningPerScope' && !record.scope ? 'maxRunning' : cap
  return { ...view, status: reason ? fill(common.text[reason], { status }) : status }
}

/** The words for what the situation alone does not tell. */
function causeOf({ situation, record, final, keyKeepsChanging }: PendingResponse): keyof Text | undefined {
  if (keyKeepsChanging) return 'notRecognised'
  if (record?.extras.submission?.interrupted) return 'interruptedDetail'
  return final && situation !== 'tooLarge' ? 'refusedDetail' : undefined
}

export function failedView(
  common: CommonFields,
  reason: FailedView['reason'],
  pending: PendingResponse,
): FailedView {
  const { record } = pending
  const { text } = common
  const steps = stepsOf(record, Date.now())
  const failed = reason === 'failed' ? record : undefined
  // After a crash, no attempt was left to say which step it was.
  const step =
    failed &&
    (liveOf(failed).checklist?.failedAt ?? steps.findLast(({ state }) => state === 'stopped')?.label)
  const cause = causeOf(pending)
  const detail = step && !cause ? fill(text.failedAt, { step }) : text[cause ?? (`${reason}Detail` as const)]
  const error = failed?.error ? { name: failed.error.name, message: failed.error.message } : undefined
  return { ...common, id: record?.id, steps, reason, status: text[reason], detail, error }
}
