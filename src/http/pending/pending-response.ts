// What a request gets in place of the real page, before that is put in any client's format.
import { formatCommand, formatRuns, type Situation, type StreamRequest } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import { LimitError, UnavailableError } from '../../support/errors.js'
import type { JobRequest } from '../job-request.js'

const STATUS = {
  waiting: 202,
  failed: 500,
  cancelled: 410,
  missing: 404,
  tooLarge: 413,
  tooMany: 429,
  unavailable: 503,
} as const satisfies Record<Situation, number>

/**
 * These have no view.
 * - `reload`: the page should navigate to its own URL again.
 * - `forbidden`: a Cancel or Retry that is not allowed.
 * - `download`: a panel's page should navigate to the file.
 * - `askAgain`: a held request has to be sent anew.
 * - `notStarted`: there is no Worker, and a HEAD or a prefetch starts none.
 * - `nothingToResume`: a download asks for the rest of a result that is gone.
 */
type SituationWithoutView =
  'reload' | 'forbidden' | 'notStarted' | 'download' | 'askAgain' | 'nothingToResume'

export interface PendingResponse<S = Situation | SituationWithoutView> {
  situation: S
  record?: WorkerRecord
  refusal?: LimitError | UnavailableError
  /** The refusal of a submission, which has left nothing to follow. */
  final?: boolean
  /** As in a command. */
  keyChanges?: number
  /** A failure with no Worker: each request from this client means a new one. */
  keyKeepsChanging?: boolean
  /** The run that the URL names is gone, but a plain visit would start another. */
  mayStartAgain?: boolean
  /** A poll that is to get each change as it happens. */
  stream?: StreamRequest
}

/** `ready`: the Worker has succeeded, or is streaming a response that this request takes as it comes. */
export type Answer = PendingResponse | { situation: 'ready'; record: WorkerRecord }

export function answerFor(record: WorkerRecord): Answer {
  const { state } = record
  if (state === 'succeeded') return { situation: 'ready', record }
  return state === 'queued' || state === 'running'
    ? { situation: 'waiting', record }
    : { situation: state, record }
}

/** Any error but our own two refusals is thrown again, for the app's error handler. */
export function refusalFor(error: unknown): PendingResponse {
  if (!(error instanceof LimitError || error instanceof UnavailableError)) throw error
  const situation = error.status === 413 ? 'tooLarge' : error.status === 429 ? 'tooMany' : 'unavailable'
  return { situation, refusal: error }
}

export const statusOf = ({ situation }: PendingResponse<Situation>): (typeof STATUS)[Situation] =>
  STATUS[situation]

/** Whether asking again later may get further. */
export const keepsTrying = ({ situation, final }: PendingResponse): boolean =>
  !final && (situation === 'waiting' || situation === 'tooMany' || situation === 'unavailable')

/** The runs on the route so far, this one last, as the client's next command has to name them. */
export const runsOf = ({ chain }: JobRequest, { record, keyChanges }: PendingResponse): string =>
  formatRuns(record ? [...chain.ids, record.id] : chain.ids, keyChanges)

/** A Retry that was refused for now is the command to send again. */
export const refusedRetry = ({ command }: JobRequest, { refusal }: PendingResponse): string | undefined =>
  refusal && command?.verb === 'retry' ? formatCommand('retry', formatRuns(command.ids)) : undefined

const SHORTEST_PAUSE = 1000
const LONGEST_PAUSE = 20_000

/**
 * The longest that a page's script may go without a poll. `abandonAfter` runs from then, so the client and its Worker
 * are told the same. A tab is hidden for a moment as it closes, so with the usual pause of a hidden tab, a short
 * `abandonAfter` would stop the work far later than it says.
 */
export const longestPause = ({ route }: JobRequest): number =>
  Math.round(Math.min(Math.max(route.definition.settings.abandonAfter / 2, SHORTEST_PAUSE), LONGEST_PAUSE))
