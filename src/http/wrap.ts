import type { Context, Next } from 'hono'
import type { Core } from '../core/core.js'
import { JOB_RULES, NAME_RULE } from '../jobs/defaults.js'
import { type Definition, type Execute, identityOf } from '../jobs/definition.js'
import { PUBLIC } from '../jobs/identity.js'
import { packResponse } from '../jobs/stored-response.js'
import type { JobOptions } from '../jobs/types.js'
import { check, checkOptions, func, pick } from '../support/check-options.js'
import { isSubmission } from './client-type.js'
import { handleRequest } from './handle-request.js'
import { withoutBoostHeaders } from './handler/hide-request-headers.js'
import { responseDefaults } from './handler/merge-response-headers.js'
import { type Handler, runHandler, type WrappedRoute } from './handler/run-handler.js'
import { sendResponse } from './handler/send-stored-response.js'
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

  const wrappedRoute: WrappedRoute = { handler, onError, defaultKey: !key }
  let warnedOfPrivate = false

  function executeWith(request: JobRequest): Execute {
    const defaults = responseDefaults(request.c)
    return async (tools) => {
      const { job, enter } = tools
      const { response, cookies } = await enter(() => runHandler(request, wrappedRoute, defaults, tools))
      const sentLive = request.ranAttempt?.attempt === job.attempt && request.chain.ids.includes(job.id)
      request.ranAttempt = { id: job.id, attempt: job.attempt, cookies }
      if (cookies.length > 0 && !sentLive && (request.chain.stopped || request.c.finalized))
        core.warn({ job: name }, COOKIE_DROPPED)
      if (
        scope === PUBLIC &&
        !warnedOfPrivate &&
        /(^|,)\s*private\b/i.test(response.headers['cache-control'] ?? '')
      ) {
        warnedOfPrivate = true
        core.logger.warn({ job: name }, PRIVATE_BUT_SHARED)
      }
      return packResponse(response)
    }
  }

  const route: Route = {
    core,
    definition,
    page,
    personal: scope !== PUBLIC,
    async identify(request) {
      const { c } = request
      const digest = scope === PUBLIC ? '' : await scopeOf(c, scope, name)
      const identity = key ? await withoutBoostHeaders(c, () => key(c)) : defaultKey(c)
      if (identity === undefined) throw new TypeError(`The key function of job "${name}" returned nothing`)
      // Only the path is stored, to tell runs apart in the dashboard: a query may hold a credential.
      const found = identityOf(definition, digest, identity, c.req.path)
      const worker = found instanceof Promise ? await found : found
      if (!key) request.variant = middlewareVariant(c)
      if (request.variant) worker.key += request.variant.suffix
      if (tags) worker.tags = () => tags(c)
      if (meta) worker.meta = () => meta(c)
      return worker
    },
    lendRequest(request) {
      if (request.outdated) return () => {}
      const execute = executeWith(request)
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
