import type { Situation } from '../../../views/protocol.js'
import { dueIn } from '../../engine/waits.js'
import { problem } from '../../support/errors.js'
import { preferredWait } from '../client-type.js'
import type { JobRequest } from '../job-request.js'
import { sendProblem } from './headers.js'
import { type PendingResponse, statusOf } from './pending-response.js'
import { workerForClient } from './view-models.js'

export const NO_SUCH_WORKER = 'There is no such Worker, or it has expired'

const TITLES: Partial<Record<Situation, string>> = {
  missing: NO_SUCH_WORKER,
  cancelled: 'The job was cancelled',
  failed: 'The job failed',
}

const KEY_KEEPS_CHANGING = 'Each request starts another job. If the site uses a session cookie, send it back'

const INTERRUPTED = 'The server stopped before the job had finished. It may have done a part of its work'

/** For a client that does not ask for HTML. */
export async function sendJson(request: JobRequest, pending: PendingResponse<Situation>): Promise<Response> {
  const { c, route } = request
  const { situation, record, refusal } = pending
  if (situation !== 'waiting' || !record) {
    const usual = record?.extras.submission?.interrupted ? INTERRUPTED : String(TITLES[situation])
    const title = pending.keyKeepsChanging ? KEY_KEEPS_CHANGING : usual
    const worker = { id: record?.id, state: record?.state }
    return sendProblem(c, refusal?.getResponse() ?? problem(statusOf(pending), title, worker))
  }
  const wait = preferredWait(c)
  if (wait !== undefined) c.header('Preference-Applied', `wait=${wait}`)
  const retryAfter = Math.min(Math.max(Math.ceil(dueIn(record, Date.now()) / 1000), 1), 3600)
  c.header('Retry-After', String(retryAfter))
  await route.core.demand.askedFor(record, retryAfter * 1000)
  return c.json(workerForClient(record), 202)
}
