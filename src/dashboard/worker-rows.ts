import type { WorkerSummary } from '../../views/dashboard/models.js'
import type { WorkerRow } from '../../views/dashboard/worker-table.js'
import type { Engine } from '../engine/engine.js'
import { NEVER, sizeOf, type WorkerRecord, waitOf } from '../engine/record.js'
import { attemptTime, triesOf } from '../engine/waits.js'
import { publicProgress } from '../jobs/live-progress.js'
import { oneLine } from './value-previews.js'

const LINES_KEPT = 2000

/** A page stops reading records after this many bytes. Its next refresh goes on from there. */
const READ_PER_PAGE = 4 * 1024 * 1024

export const unlessNever = (time: number): number | undefined => (time < NEVER ? time : undefined)

/** What a view may know of a record. Its token and its stored values stay behind. */
export function summaryOf(record: WorkerRecord): WorkerSummary {
  const { token: _, input: __, result: ___, extras, ...plain } = record
  const wait = waitOf(record)
  return {
    ...plain,
    isSubmission: !!extras.submission,
    tries: triesOf(record),
    progress: publicProgress(record),
    worked: attemptTime(record, record.finishedAt ?? Date.now()),
    wait: wait && { ...wait, until: unlessNever(wait.until) },
  }
}

/** Each row of a list shows its input on one line. Reading an input also loads the result, so lines are cached. */
export function rowReader(engine: Engine): (briefRecords: WorkerRecord[]) => Promise<WorkerRow[]> {
  const lines = new Map<string, string>()

  return async (records) => {
    if (lines.size > LINES_KEPT) lines.clear()
    let allowance = READ_PER_PAGE
    const rows: WorkerRow[] = []
    for (const record of records) {
      const whole = allowance > 0 && !lines.has(record.id) && (await engine.records.get(record.id))
      if (whole) {
        allowance -= sizeOf(whole)
        lines.set(record.id, oneLine(whole.input))
      }
      rows.push({ worker: summaryOf(record), input: lines.get(record.id) ?? '…' })
    }
    return rows
  }
}
