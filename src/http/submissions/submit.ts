// The life of a wrapped POST, PUT, PATCH or DELETE. The GETs that follow it take the path of any other request.
import type { Context, Next } from 'hono'
import { isFinished, type Submission, type WorkerRecord } from '../../engine/record.js'
import type { WorkerIdentity } from '../../jobs/definition.js'
import { headOf } from '../../jobs/stored-response.js'
import { closedError, problem, UnavailableError } from '../../support/errors.js'
import { sendAnswer, withinHoldLimit } from '../handle-request.js'
import { executeWith, type WrappedRoute } from '../handler/run-handler.js'
import { isHeld } from '../hold-request.js'
import { JobRequest, type Route } from '../job-request.js'
import { keepOutOfCaches, sendProblem } from '../pending/headers.js'
import { type Answer, refusalFor } from '../pending/pending-response.js'
import { startAndWait } from '../start-and-wait.js'
import type { WrapOptions } from '../types.js'
import { relativeUrl, rootedUrl, setUrl, withoutOurParameters, withRun } from '../urls.js'
import { hasBody, SubmittedBody } from './body.js'
import { followableScope, idempotencyKeyOf, keyAndContent } from './identity.js'
import type { Passage, SubmissionRoutes } from './middleware.js'
import { followingRoute, markSender, postRoute, refererOf } from './routes.js'

type Options = Pick<WrapOptions, 'scope' | 'key' | 'tags' | 'meta'> &
  Pick<WrappedRoute, 'handler' | 'onError'>

export function submissionHandler(
  wrapped: Route,
  routes: SubmissionRoutes,
  options: Options,
): (c: Context, next: Next) => Promise<Response> {
  const route = postRoute(wrapped)
  const { name } = route.definition
  routes.add(route.definition, (record) => followingRoute(route, options.scope, record))

  return async (c, next) => {
    const passage = routes.passageOf(c)
    if (!passage) {
      throw new TypeError(
        `A ${c.req.method} to job "${name}" could not be followed. Add app.use(workers.submissions()) after your guards, and before the route.`,
      )
    }
    if (options.key) {
      throw new TypeError(
        `Job "${name}" has a "key" option, but a ${c.req.method} is told apart by its content or its Idempotency-Key. Take the option out.`,
      )
    }
    const given = c.req.url
    setUrl(c, withoutOurParameters(given))
    const body = new SubmittedBody(c.req, route.definition)
    try {
      return await handleSubmission(new JobRequest(c, route), options, passage, body, next)
    } finally {
      setUrl(c, given)
      // A request that joins a run has its own body in memory for as long as it waits.
      body.release()
    }
  }
}

async function handleSubmission(
  request: JobRequest,
  options: Options,
  passage: Passage,
  body: SubmittedBody,
  next: Next,
): Promise<Response> {
  const { c, client } = request
  if (idempotencyKeyOf(c) === '') return sendProblem(c, problem(400, 'The Idempotency-Key is empty'))
  // A whole page is held at the submission's URL, where a refresh sends nothing again.
  const isPage = client === 'browser' || client === 'boosted'
  if (isPage) request.held = false

  let record: WorkerRecord | undefined
  try {
    record = await accept(request, options, passage, body)
  } catch (error) {
    // With our parameter in its URL, the page gets its stylesheet from `submissions()`.
    setUrl(c, withRun(c.req.url, ''))
    return sendAnswer(request, { ...refusalFor(error), final: true }, next)
  }
  if (!record) return sendProblem(c, problem(422, 'This Idempotency-Key has been used for another request'))

  // The submission has been accepted, so no answer from here on may pass for a refusal.
  try {
    setUrl(c, withRun(c.req.url, record.id))
    const wanted = { key: record.key, existing: record }
    const answer = withinHoldLimit(request, await startAndWait(request, wanted, record))
    const lostItsHold = answer.situation === 'waiting' && (await isHeld(request))
    if (isPage ? isRedirect(answer) : !lostItsHold) return await sendAnswer(request, answer, next)
  } catch (error) {
    if (!(error instanceof UnavailableError)) throw error
    c.res = undefined
    c.finalized = false
  }
  if (c.finalized) return c.res
  markSender(c, record)
  keepOutOfCaches(c)
  return client === 'boosted'
    ? c.body(null, 200, { 'HX-Redirect': rootedUrl(c) })
    : c.redirect(relativeUrl(c), 303)
}

function isRedirect({ situation, record }: Answer): boolean {
  const head = situation === 'ready' && record ? headOf(record) : undefined
  return !!head && head.status >= 300 && head.status < 400 && 'location' in head.headers
}

/** Gives the run that the request has started, joined or repeated. Nothing, if its key has been used for other content. */
async function accept(
  request: JobRequest,
  { scope: scopeOption, tags, meta, handler, onError }: Options,
  passage: Passage,
  body: SubmittedBody,
): Promise<WorkerRecord | undefined> {
  const { c, route } = request
  const { core, definition } = route
  const { url, method, path } = c.req
  await body.read()
  request.submitted = { url, method, body: body.bytes.length > 0 ? body.bytes : null }
  const scope = await followableScope(request, scopeOption, passage)
  const { key, content } = await keyAndContent(request, scope, body)
  if ((await isHeld(request)) && !core.closing && !core.canHold)
    throw new UnavailableError('A request could not be held: limits.heldPolls is reached')
  if (core.closing) throw closedError()

  const identity = {
    definition,
    scope,
    key,
    input: path,
    text: '',
    tags: tags && (() => tags(c)),
    meta: meta && (() => meta(c)),
  }
  const record = await startOrJoin(route, identity, {
    path,
    params: c.req.param(),
    urlStart: withRun(rootedUrl(c).replace(/\?.*/s, ''), ''),
    formPath: refererOf(c)?.path,
    depth: passage.depth,
    place: passage.place,
    content,
  })
  if (!record || !core.engine.submissions.waitsHere(record) || hasBody(record.id)) return record

  const execute = executeWith(request, { handler, onError, defaultKey: false })
  body.keepFor(record.id, core.watcher.until(record, isFinished, {}))
  core.runner.addWaitingRequest(definition, { record, execute, asyncContext: request.asyncContext })
  return record
}

/** Only an `Idempotency-Key` reuses a finished run, and not one that was interrupted. */
async function startOrJoin(
  { core }: Route,
  identity: WorkerIdentity,
  submission: Submission,
): Promise<WorkerRecord | undefined> {
  const { actions, engine } = core
  for (let replace: string | true | undefined = submission.content ? undefined : true; ; ) {
    const found: WorkerRecord = await actions.submit(identity, submission, replace)
    const record = await engine.submissions.failIfOrphaned(found)
    const stored = record.extras.submission
    if (stored && stored.content !== submission.content) return undefined
    if (stored && !stored.interrupted) return record
    // The Retry button of a 0.2.0 dashboard makes a run that is no submission, and that nothing can run.
    if (!stored) await engine.transitions.cancel(record.id)
    replace = replace === true || record.id
  }
}
