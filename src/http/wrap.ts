import type { Context, Next } from 'hono'
import type { Core } from '../core/core.js'
import { JOB_RULES, NAME_RULE } from '../jobs/defaults.js'
import { type Definition, identityOf, type WorkerIdentity } from '../jobs/definition.js'
import { PUBLIC } from '../jobs/identity.js'
import type { JobOptions } from '../jobs/types.js'
import { andThen } from '../support/and-then.js'
import { check, checkOptions, func, pick } from '../support/check-options.js'
import { isSubmission } from './client-type.js'
import { handleRequest } from './handle-request.js'
import { withoutBoostHeaders } from './handler/hide-request-headers.js'
import { executeWith, type Handler, type WrappedRoute } from './handler/run-handler.js'
import { sendResponse } from './handler/send-response.js'
import { isOwnVariant, middlewareVariant, variantKey } from './handler/vary.js'
import type { JobRequest, Route } from './job-request.js'
import { PAGE_RULES, type PageSettings, pageSettings } from './page-options.js'
import { defaultKey, SCOPE_OPTION, scopeOf } from './scope-and-key.js'
import type { SubmissionRoutes } from './submissions/middleware.js'
import { submissionHandler } from './submissions/submit.js'
import type { HandlerOptions, PageOptions, WrapOptions } from './types.js'

const RULES = {
  ...JOB_RULES,
  ...PAGE_RULES,
  name: NAME_RULE,
  scope: SCOPE_OPTION,
  key: func,
  tags: func,
  meta: func,
  onError: func,
}

const COOKIE_DROPPED = 'A wrapped handler set a cookie after its request was answered, so it is dropped'
const PRIVATE_BUT_SHARED =
  "A page with scope: 'public' has Cache-Control: private, but every visitor gets it. If it is personal, give it a scope"

/** A handler that runs `handler` as a job, and answers with its stored response from then on. */
export function wrap(
  core: Core,
  shared: HandlerOptions & { page: PageSettings; submissions: SubmissionRoutes },
  given: WrapOptions,
  handler: Handler,
): (c: Context, next: Next) => Promise<Response> {
  const options = checkOptions('wrap()', given, RULES)
  const { name, scope, key, tags, meta, onError = shared.onError } = options
  check('wrap(): option "name"', name, NAME_RULE)
  check(`wrap(): option "scope", which says who shares the page of job "${name}",`, scope, SCOPE_OPTION)
  check('wrap(): the handler', handler, func)

  const { limits } = core.options
  const settings = { ...core.options.defaults, ...pick<JobOptions>(options, JOB_RULES) }
  const definition: Definition = { name, kind: 'wrapped', settings, limits }
  const page = pageSettings('wrap()', shared.page, pick<PageOptions>(options, PAGE_RULES))
  core.register(definition)

  let warnedOfPrivate = false
  const wrappedRoute: WrappedRoute = {
    handler,
    onError,
    defaultKey: !key,
    onCaptured(request, { id, attempt }, { response, cookies }) {
      const sentLive = request.ranAttempt?.attempt === attempt && request.chain.ids.includes(id)
      request.ranAttempt = { id, attempt, cookies }
      if (cookies.length > 0 && !sentLive && (request.chain.stopped || request.c.finalized))
        core.warn({ job: name }, COOKIE_DROPPED)
      const isPrivate = /(^|,)\s*private\b/i.test(response.headers['cache-control'] ?? '')
      if (isPrivate && scope === PUBLIC && !warnedOfPrivate) {
        warnedOfPrivate = true
        core.logger.warn({ job: name }, PRIVATE_BUT_SHARED)
      }
    },
  }

  function identify(request: JobRequest, digest: string): WorkerIdentity | Promise<WorkerIdentity> {
    const { c } = request
    const identity = andThen(key ? withoutBoostHeaders(c, key) : defaultKey(c), (given) => {
      if (given === undefined) throw new TypeError(`The key function of job "${name}" returned nothing`)
      // Only the path is stored, to tell runs apart in the dashboard: a query may hold a credential.
      return identityOf(definition, digest, given, c.req.path)
    })
    return andThen(identity, (worker) => {
      if (!key) request.variant = middlewareVariant(c)
      if (request.variant) worker.key += request.variant.suffix
      if (tags) worker.tags = () => tags(c)
      if (meta) worker.meta = () => meta(c)
      return worker
    })
  }

  const route: Route = {
    core,
    definition,
    page,
    personal: scope !== PUBLIC,
    identify: (request) => andThen(scopeOf(request.c, scope, name), (digest) => identify(request, digest)),
    lendRequest(request) {
      if (request.outdated) return () => {}
      const execute = executeWith(request, wrappedRoute)
      return (record) => {
        if (!isOwnVariant(request, record)) return
        core.runner.addWaitingRequest(definition, { record, execute, asyncContext: request.asyncContext })
      }
    },
    // With a `key`, the app has said what tells its pages apart.
    variantKey: key ? undefined : variantKey,
    sendResult(request, record) {
      const { c, ranAttempt } = request
      if (ranAttempt && request.made(record)) {
        for (const cookie of ranAttempt.cookies) c.header('Set-Cookie', cookie, { append: true })
      }
      return sendResponse(request, record)
    },
  }

  const submit = submissionHandler(route, shared.submissions, { scope, key, tags, meta, handler, onError })

  return function wrapped(c, next) {
    return isSubmission(c.req) ? submit(c, next) : handleRequest(route, c, next)
  }
}
