// Which limit refuses a new Worker. Redis has to decide this inside a script, which is built from this list.

/** Limits on all the Workers of one job, in the order that they are checked. */
export const JOB_LIMITS = ['queued', 'stored', 'storedSize'] as const

/**
 * `queued` leaves out the Workers that are `waiting`. `storedSize` is the bytes of inputs, results and steps, and
 * of the large values that Workers have not released.
 */
export type JobUsage = Record<(typeof JOB_LIMITS)[number], number>

/** Each counts the Workers of one job alone, and refuses once it is reached. Any may be `Infinity`. */
export interface StartLimits extends JobUsage {
  /** A queued wrapped Worker counts only while its `runner` is alive, as no other has a request for it. */
  maxActivePerScope: number
}

export interface Refusal {
  refused: keyof StartLimits
  /** For `maxActivePerScope`: one of the Workers that fill the scope. */
  activeId?: string
}

/** What became of an attempt's write. False if it has lost its token, and `'full'` if `storedSize` refused it. */
export type Saved = boolean | 'full'

/** One scope's backlog must not shut others out, so `queued` spares a scope that has nothing queued. */
export const reachedLimit = (
  usage: JobUsage,
  limits: StartLimits,
  scopeHasQueued: () => boolean,
): keyof JobUsage | undefined =>
  JOB_LIMITS.find((name) => usage[name] >= limits[name] && (name !== 'queued' || scopeHasQueued()))
