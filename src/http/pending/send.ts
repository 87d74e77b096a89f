import { formatCommand, formatReload, HEADER } from '../../../views/protocol.js'
import { problem, RETRY_AFTER, UnavailableError } from '../../support/errors.js'
import { isPassive, isPrefetch } from '../client-type.js'
import { isHeld } from '../hold-request.js'
import type { JobRequest } from '../job-request.js'
import { relativeUrl } from '../urls.js'
import { exposeHeaders, keepOutOfCaches, sendProblem } from './headers.js'
import { sendJson } from './json.js'
import { sendPage } from './page.js'
import { sendPanel, sendToFile } from './panel.js'
import { keepsTrying, type PendingResponse, refusalFor, runsOf } from './pending-response.js'
import { sendStream } from './update-stream.js'

const FORBIDDEN = 'This action is not allowed, or did not come from its own page'
const NOTHING_TO_RESUME = 'The file that this download began with is gone. Download it again from the start'

/** Sends a pending response in the format of whoever asked. */
export async function sendPending(request: JobRequest, pending: PendingResponse): Promise<Response> {
  if (pending.situation === 'waiting' && (await isHeld(request))) {
    // A held request never gets a 202, which its client would take for the real response.
    const reason = 'A request could not be held: limits.heldPolls is reached, or close() was called'
    if (!request.c.req.raw.signal.aborted)
      return sendPending(request, refusalFor(new UnavailableError(reason)))
  }
  const { c, client, route, chain } = request
  const { situation, record, refusal } = pending
  chain.stopped = true
  if (record && (situation === 'failed' || situation === 'cancelled') && !isPassive(c)) {
    await route.core.actions.markDelivered(record)
  }

  keepOutOfCaches(c)
  exposeHeaders(c)
  // A client would otherwise go on polling a closed process, and so keep it alive. HTTP/2 has no such header.
  if (route.core.closing && c.env?.incoming?.httpVersionMajor !== 2) c.header('Connection', 'close')

  // A browser would show a prefetched loading page as if it were current, but discards an error.
  if (isPrefetch(c)) return c.body(null, 503)
  if (situation === 'notStarted') return c.body(null, 202)
  if (situation === 'askAgain') return c.redirect(relativeUrl(c), 307)
  if (situation === 'reload') {
    if (client === 'browser') return c.redirect(relativeUrl(c), 303)
    return c.body(null, 204, { [HEADER]: formatReload(runsOf(request, pending)) })
  }
  if (situation === 'download') return sendToFile(request)
  if (situation === 'forbidden') return sendProblem(c, problem(403, FORBIDDEN))
  if (situation === 'nothingToResume') return sendProblem(c, problem(412, NOTHING_TO_RESUME))

  if (situation === 'unavailable' && !route.core.closing) {
    route.core.warn({ err: refusal, job: route.definition.name }, 'A request was refused with 503')
  }
  if (situation === 'tooMany' || situation === 'unavailable') c.header('Retry-After', String(RETRY_AFTER))

  // `follow` would take a refusal that has our header as a reason to ask again.
  if (!pending.final) c.header(HEADER, situation)
  if (record && pending.stream) return sendStream(request, record, pending.stream)
  if (keepsTrying(pending) && client !== 'panel') {
    c.header('Location', relativeUrl(c, formatCommand('follow', runsOf(request, pending))))
  }
  // A boosted form cannot be sent on to a page that shows its refusal.
  const isFragment = client === 'panel' || (client === 'boosted' && pending.final)
  if (pending.final && request.isHtmx) c.header('HX-Push-Url', 'false')
  const send = client === 'api' ? sendJson : isFragment ? sendPanel : sendPage
  return send(request, { ...pending, situation })
}
