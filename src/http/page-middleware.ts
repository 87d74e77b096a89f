import type { Context, Next } from 'hono'
import type { Core } from '../core/core.js'
import { JOB_RULES } from '../jobs/defaults.js'
import { type Definition, identityOf } from '../jobs/definition.js'
import { PUBLIC } from '../jobs/identity.js'
import { andThen } from '../support/and-then.js'
import { checkOptions, func, pick, refuseMisplaced, text } from '../support/check-options.js'
import { handleRequest } from './handle-request.js'
import type { Identified, Route } from './job-request.js'
import { PAGE_RULES, type PageSettings, pageSettings } from './page-options.js'
import { SCOPE_OPTION, scopeOf } from './scope-and-key.js'
import type { JobPageOptions, PageOptions } from './types.js'

const RULES = { ...PAGE_RULES, input: func, id: func, scope: SCOPE_OPTION, as: text }

/** Middleware that lets a request through to the next handler once a defined job's result is there. */
export function page(
  core: Core,
  definition: Definition,
  defaults: PageSettings,
  given: JobPageOptions<unknown, unknown>,
): (c: Context, next: Next) => Promise<Response> {
  const where = `page() of job "${definition.name}"`
  refuseMisplaced(where, given, { ...JOB_RULES, tags: func, meta: func }, 'define()')
  const options = checkOptions(where, given, RULES)
  const { input, id, scope = PUBLIC, as = 'result' } = options
  if (input && id) throw new TypeError(`${where}: give "input" or "id", not both`)
  const age = `${as}Age`

  const route: Route = {
    core,
    definition,
    page: pageSettings(where, defaults, pick<PageOptions>(options, PAGE_RULES)),
    personal: scope !== PUBLIC || !!id,
    identify: ({ c }) =>
      andThen(scopeOf(c, scope, definition.name), (digest) =>
        andThen<unknown, Identified>((id ?? input)?.(c), (given) =>
          id ? { id: given, scope: digest } : identityOf(definition, digest, given),
        ),
      ),
    sendResult: ({ c }, record, next) =>
      andThen(core.results.load(record), (copyOfResult) => {
        c.set(as, copyOfResult())
        c.set(age, Math.max(Date.now() - (record.finishedAt ?? 0), 0))
        return next()
      }),
  }

  return function workerPage(c, next) {
    return handleRequest(route, c, next)
  }
}
