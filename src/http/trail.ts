import type { Context } from 'hono'

/** Several jobs may stand on one route. This is how far a request has got through them. */
export interface Trail {
  /** The finished runs that it has passed, in order. */
  ids: string[]
  /** One of the jobs answered in place of the real page. */
  stopped: boolean
}

const TRAIL = Symbol('trail')

export function trailOf(c: Context & { [TRAIL]?: Trail }): Trail {
  c[TRAIL] ??= { ids: [], stopped: false }
  return c[TRAIL]
}
