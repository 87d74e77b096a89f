import { type Context, type Env, Hono } from 'hono'
import { coreOf } from './core/core-behind-workers.js'
import { requestHandler } from './dashboard/handle-request.js'
import { check, checkOptions, func } from './support/check-options.js'
import type { Workers } from './workers.js'

// biome-ignore lint/suspicious/noExplicitAny: as in Hono's own middleware, so that `c.var` needs no annotation
export interface DashboardOptions<E extends Env = any> {
  /**
   * Called for every request. Only `true` lets it in; a `Response` is sent as it is, and anything else is 403.
   * Whoever gets in sees the inputs and results of every scope.
   */
  authorize(c: Context<E>): boolean | undefined | Response | Promise<boolean | undefined | Response>
}

/**
 * Pages that show Workers, runners, schedules and history, and can cancel, retry and reset.
 *
 * @example
 * app.route('/admin/workers', dashboard(workers, { authorize: (c) => c.var.user?.isAdmin }))
 */
// biome-ignore lint/suspicious/noExplicitAny: as above
export function dashboard<E extends Env = any>(workers: Workers, options: DashboardOptions<E>): Hono<E> {
  const core = coreOf(workers, 'dashboard(): the first argument')
  const { authorize } = checkOptions('dashboard()', options ?? {}, { authorize: func })
  check('dashboard(): option "authorize", which says who may see and control every Worker,', authorize, func)
  const respond = requestHandler(core)

  // Only a wildcard matches the mount path both with and without a slash. What lies below is the app's.
  const below = new WeakSet<Context>()
  const app = new Hono<E>()
  app.use('/:below{.+}', (c, next) => {
    below.add(c)
    return next()
  })
  app.on(['GET', 'POST'], '/*', async function dashboard(c, next) {
    if (below.has(c)) return next()
    const decision: unknown = await authorize(c)
    if (decision === true) return respond(c)
    // Not `instanceof`, as @hono/node-server replaces the global Response.
    if (Object(decision).headers && typeof Object(decision).arrayBuffer === 'function')
      return decision as Response
    return c.text('Forbidden', 403, { 'Cache-Control': 'no-store' })
  })
  return app
}
