import type { Context, Next } from 'hono'
import { answerCommand } from './answer-command.js'
import { serveAsset } from './assets.js'
import { findNamed, findReloaded } from './find-worker.js'
import { isStreaming } from './handler/live-response.js'
import { JobRequest, type Route } from './job-request.js'
import { type Answer, answerFor, refusalFor } from './pending/pending-response.js'
import { sendPending } from './pending/send.js'
import { hasResultCookie } from './read-command.js'
import { sendRealPage } from './send-real-page.js'
import { startAndWait } from './start-and-wait.js'
import { hidePollParameters } from './urls.js'

/** The life of one request to a job's route. */
export async function handleRequest(route: Route, c: Context, next: Next): Promise<Response> {
  checkMethod(route, c.req.method)
  const request = new JobRequest(c, route)
  const { command } = request

  // 1. The loading page fetches its script and stylesheet from the route's own URL.
  if (command?.verb === 'js' || command?.verb === 'css') {
    return serveAsset(c, command.ids[1] === 'panel' ? 'panel.css' : `page.${command.verb}`, command.ids[0])
  }

  hidePollParameters(c)
  let answer: Answer
  try {
    // 2. The app's scope and key say which Worker the request means.
    const identified = route.identify(request)
    const identity = identified instanceof Promise ? await identified : identified
    const wanted = 'key' in identity ? identity : await findNamed(request, identity)
    if (!wanted) {
      answer = { situation: request.client === 'script' ? 'reload' : 'missing' }
    } else if (!command) {
      // 3. A plain visit gets the current run, or starts one, and waits a little for it to finish.
      const reloaded = hasResultCookie(c) ? await findReloaded(request, wanted) : undefined
      answer = await startAndWait(request, wanted, reloaded)
    } else {
      // 4. A client that is already waiting sends a command, which names the run that it waits for.
      answer = await answerCommand(request, command, wanted)
    }
  } catch (error) {
    answer = refusalFor(error)
  }

  return sendAnswer(request, withinHoldLimit(request, answer), next)
}

/** A reader of a live response is a held request. Await nothing between this check and its being counted. */
export const withinHoldLimit = ({ route }: JobRequest, answer: Answer): Answer =>
  answer.situation === 'ready' && isStreaming(answer.record) && !route.core.canHold
    ? answerFor(answer.record)
    : answer

export function sendAnswer(request: JobRequest, answer: Answer, next: Next): Response | Promise<Response> {
  // A `timeout` middleware may have answered while the request was held.
  if (request.c.finalized) return request.c.res

  // 5. A Worker that is ready gives the real page. Any other answer is put in the client's format.
  if (answer.situation === 'ready') return sendRealPage(request, answer.record, next)
  return sendPending(request, answer)
}

function checkMethod({ definition }: Route, method: string): void {
  if (method === 'GET' || method === 'HEAD') return
  throw new Error(
    definition.kind === 'wrapped'
      ? `The route of job "${definition.name}" answers GET, HEAD, POST, PUT, PATCH and DELETE, not ${method}`
      : `The route of job "${definition.name}" answers GET and HEAD, not ${method}. For a form or an API call, ` +
          'use workers.wrap(), or call .start() and then redirect to a .page({ id }) route.',
  )
}
