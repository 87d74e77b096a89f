import type { WorkerRecord } from '../engine/record.js'
import type { LimitError, UnavailableError } from '../support/errors.js'

/** What a request gets, before that is put in any client's format. */
export type Verdict =
  /** The Worker as it is: its result, its progress or its failure. `hurried`: it could not be held. */
  | { type: 'show'; record: WorkerRecord; hurried?: boolean; drifts?: number }
  /** The page should come again by a plain navigation, to be shown `record` if there is one. */
  | { type: 'reload'; record?: WorkerRecord }
  | { type: 'refused'; error: LimitError | UnavailableError }
  /** `drifting`: each request means another Worker, so there is none to wait for. */
  | { type: 'missing' | 'forbidden' | 'unstarted' | 'drifting' }
