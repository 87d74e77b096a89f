import type { FailedView } from '../../views/types.js'
import type { WorkerRecord } from '../engine/record.js'
import type { LimitError, UnavailableError } from '../support/errors.js'

/** An answer that stands in for the real page, before it is put in any client's format. */
export interface Interim {
  status: (typeof STATUS)[keyof typeof STATUS]
  situation: keyof typeof STATUS
  record?: WorkerRecord
  refusal?: LimitError | UnavailableError
  /** The runs on the route so far, this one last. */
  ids: string[]
}

export const STATUS = {
  waiting: 202,
  failed: 500,
  cancelled: 410,
  missing: 404,
  tooLarge: 413,
  tooMany: 429,
  unavailable: 503,
} as const satisfies Record<FailedView['reason'] | 'waiting', number>

export function interimOf(passed: string[], record?: WorkerRecord, refusal?: Interim['refusal']): Interim {
  const situation = situationOf(record, refusal)
  return {
    status: STATUS[situation],
    situation,
    record,
    refusal,
    ids: record ? [...passed, record.id] : passed,
  }
}

function situationOf(record: WorkerRecord | undefined, refusal: Interim['refusal']): Interim['situation'] {
  if (refusal) return refusal.status === 413 ? 'tooLarge' : refusal.status === 429 ? 'tooMany' : 'unavailable'
  if (!record) return 'missing'
  return record.state === 'failed' || record.state === 'cancelled' ? record.state : 'waiting'
}

/** Asking again later may get further. */
export const keepsTrying = ({ status }: Interim): boolean =>
  status === 202 || status === 429 || status === 503
