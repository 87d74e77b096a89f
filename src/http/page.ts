import type { Context, Next } from 'hono'
import type { Core } from '../jobs/core.js'
import { type Definition, target } from '../jobs/definition.js'
import { PUBLIC } from '../jobs/identity.js'
import { JOB_RULES } from '../jobs/settings.js'
import { decodeResult } from '../jobs/values.js'
import { checkOptions, func, pick, refuseMisplaced, text } from '../support/options.js'
import { PAGE_RULES, type PageSettings, pageSettings, type Route, SCOPE_OPTION, scopeOf } from './route.js'
import { serve } from './serve.js'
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
  refuseMisplaced(where, given, JOB_RULES, 'define()')
  const options = checkOptions(where, given, RULES)
  const { input, id, scope = PUBLIC, as = 'result' } = options
  if (input && id) throw new TypeError(`${where}: give "input" or "id", not both`)
  const age = `${as}Age`

  const route: Route = {
    core,
    definition,
    page: pageSettings(where, defaults, pick<PageOptions>(options, PAGE_RULES)),
    personal: scope !== PUBLIC || !!id,
    async locate(c) {
      const digest = await scopeOf(c, scope, definition.name)
      return id ? { id: await id(c), scope: digest } : target(definition, digest, await input?.(c))
    },
  }

  return function workerPage(c, next) {
    return serve(c, route, ({ result, finishedAt }) => {
      c.set(as, result && decodeResult(result))
      c.set(age, Math.max(Date.now() - (finishedAt ?? 0), 0))
      return next()
    })
  }
}
