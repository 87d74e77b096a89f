import type { FailedView } from '../../views/types.js'
import type { WorkerRecord } from '../engine/record.js'
import type { LimitError, UnavailableError } from '../support/errors.js'
import { directive, driftMark } from './directive.js'
import { trailOf } from './trail.js'
import type { Verdict } from './verdict.js'
import type { Visit } from './visit.js'

const STATUS = {
  waiting: 202,
  failed: 500,
  cancelled: 410,
  missing: 404,
  tooLarge: 413,
  tooMany: 429,
  unavailable: 503,
} as const satisfies Record<FailedView['reason'] | 'waiting', number>

/** An answer that stands in for the real page. */
export interface Interim {
  status: (typeof STATUS)[keyof typeof STATUS]
  situation: keyof typeof STATUS
  record?: WorkerRecord
  refusal?: LimitError | UnavailableError
  /** The runs on the route so far, this one last. */
  ids: string[]
  /** Asking again later may get further. */
  keepsTrying: boolean
  /** The directive of a Retry that was refused for now, which is then what to ask again. */
  pendingRetry?: string
}

export function interimOf({ c, directive: given }: Visit, verdict: Verdict): Interim {
  const situation = situationOf(verdict)
  const status = STATUS[situation]
  const keepsTrying = status === 202 || status === 429 || status === 503
  const interim: Interim = { status, situation, keepsTrying, ids: [...trailOf(c).ids] }
  if (verdict.type === 'show') {
    interim.record = verdict.record
    interim.ids.push(verdict.record.id + driftMark(verdict.drifts))
  } else if (verdict.type === 'refused') {
    interim.refusal = verdict.error
    if (given?.verb === 'retry') interim.pendingRetry = directive('retry', given.ids)
  }
  return interim
}

function situationOf(verdict: Verdict): Interim['situation'] {
  if (verdict.type === 'refused') {
    const { status } = verdict.error
    return status === 413 ? 'tooLarge' : status === 429 ? 'tooMany' : 'unavailable'
  }
  if (verdict.type !== 'show') return verdict.type === 'drifting' ? 'failed' : 'missing'
  const { state } = verdict.record
  return state === 'failed' || state === 'cancelled' ? state : 'waiting'
}
