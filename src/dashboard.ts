import type { Context, Env, Hono } from 'hono'
import { coreOf } from './core/core-behind-workers.js'
import { routes } from './dashboard/authorize.js'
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
  return routes<E>(core, authorize)
}
