// Sends a whole page back to its own URL, where a plain visit gets whatever has become of its run.
import { formatReload, HEADER } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import { isPassive } from '../client-type.js'
import type { JobRequest } from '../job-request.js'
import { relativeUrl } from '../urls.js'
import { type PendingResponse, runsOf } from './pending-response.js'

export async function reloadTo(
  request: JobRequest,
  record: WorkerRecord | undefined,
): Promise<PendingResponse> {
  // The script's reload names its run in a cookie. A redirect cannot, so the run is kept for the next visit.
  if (record && request.client === 'browser' && !isPassive(request.c)) {
    await request.route.core.actions.expectVisit(record)
  }
  return { situation: 'reload', record }
}

export function sendReload(request: JobRequest, pending: PendingResponse): Response {
  const { c, client } = request
  if (client === 'browser') return c.redirect(relativeUrl(c), 303)
  c.header(HEADER, formatReload(runsOf(request, pending)))
  return c.body(null, 204)
}
