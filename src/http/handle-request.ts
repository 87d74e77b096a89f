import type { Context, Next } from 'hono'
import { problem } from '../support/errors.js'
import { serveAsset } from './assets.js'
import { cancelOrRetry, isCancelOrRetry } from './cancel-retry.js'
import { findNamed, findReloaded } from './find-worker.js'
import { NothingToResume } from './handler/range-and-conditions.js'
import { isStreaming } from './handler/send-live-response.js'
import { JobRequest, type Route } from './job-request.js'
import { type Answer, answerFor, refusalFor } from './pending/pending-response.js'
import { sendPending } from './pending/send.js'
import { pollOrFollow } from './poll.js'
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
    const identity = await route.identify(request)
    const wanted = 'key' in identity ? identity : await findNamed(request, identity)
    if (!wanted) {
      answer = { situation: request.client === 'script' ? 'reload' : 'missing' }
    } else if (!command) {
      // 3. A plain visit gets the current run, or starts one, and waits a little for it to finish.
      const reloaded = hasResultCookie(c) ? await findReloaded(request, wanted) : undefined
      answer = await startAndWait(request, wanted, reloaded)
    } else if (isCancelOrRetry(request, command)) {
      // 4. A client that is already waiting sends a command, which names the run that it waits for.
      answer = await cancelOrRetry(request, command, wanted)
    } else {
      answer = await pollOrFollow(request, command, wanted)
    }
  } catch (error) {
    if (error instanceof NothingToResume) return c.finalized ? c.res : refuseResume(request, error)
    answer = refusalFor(error)
  }

  return sendAnswer(request, answer, next)
}

export async function sendAnswer(request: JobRequest, given: Answer, next: Next): Promise<Response> {
  const { c, route } = request
  let answer = given
  // A `timeout` middleware may have answered while the request was held.
  if (c.finalized) return c.res

  // A reader of a live response is a held request. Nothing is awaited between this check and its being counted.
  if (answer.situation === 'ready' && isStreaming(answer.record) && !route.core.canHold)
    answer = answerFor(answer.record)

  // 5. A Worker that is ready gives the real page. Any other answer is put in the client's format.
  if (answer.situation === 'ready') return await sendRealPage(request, answer.record, next)
  return sendPending(request, answer)
}

function refuseResume({ c, chain }: JobRequest, { message }: NothingToResume): Response {
  chain.stopped = true
  const response = problem(412, message)
  return c.newResponse(response.body, response)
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
