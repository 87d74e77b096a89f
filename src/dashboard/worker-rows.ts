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
  const { id, name, kind, scope, tags, state, attempt, error, past, runner } = record
  const { createdAt, runAt, startedAt, finishedAt, waiting } = record
  const wait = waitOf(record)
  return {
    id,
    name,
    kind,
    isSubmission: !!record.extras.submission,
    scope,
    tags,
    state,
    attempt,
    tries: triesOf(record),
    progress: publicProgress(record),
    error,
    past,
    runner,
    createdAt,
    runAt,
    startedAt,
    finishedAt,
    worked: attemptTime(record, finishedAt ?? Date.now()),
    waiting,
    wait: wait && { ...wait, until: unlessNever(wait.until) },
  }
}

/** Each row of a list shows its input on one line. Reading an input also loads the result, so lines are cached. */
export class WorkerRows {
  readonly #engine: Engine
  readonly #lines = new Map<string, string>()

  constructor(engine: Engine) {
    this.#engine = engine
  }

  /** `records` are brief. */
  async of(records: WorkerRecord[]): Promise<WorkerRow[]> {
    if (this.#lines.size > LINES_KEPT) this.#lines.clear()
    let allowance = READ_PER_PAGE
    const rows: WorkerRow[] = []
    for (const record of records) {
      const whole =
        allowance > 0 && !this.#lines.has(record.id) && (await this.#engine.records.get(record.id))
      if (whole) {
        allowance -= sizeOf(whole)
        this.#lines.set(record.id, oneLine(whole.input))
      }
      rows.push({ worker: summaryOf(record), input: this.#lines.get(record.id) ?? '…' })
    }
    return rows
  }
}
