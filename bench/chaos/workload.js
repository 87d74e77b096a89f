// What each job of a run is like. It follows from the seed and the job's number, so every process knows it.
import { chance } from './random.js'

/** Low enough to be reached all the time at the default pace, which is about 25 jobs a second. */
export const CAPS = {
  capped: { maxRunning: 3, maxRunningPerScope: 2, rate: { limit: 4, per: 500 } },
  wrapped: { maxRunning: 2, maxRunningPerScope: 1, rate: { limit: 2, per: 500 } },
}

/** Of a wait that is sent nothing. */
export const WAIT_TIMEOUT = 1500

export const TIMED_OUT = 'timed out'

/** `name` is `'plain'`, or one in `CAPS`. `wait` is unset, `'answered'` or `'unanswered'`. */
export function jobOf(seed, n) {
  const [scope, wait] = [chance(seed, n, 'scope'), chance(seed, n, 'wait')]
  return {
    name: n % 4 === 1 ? 'capped' : n % 8 === 3 ? 'wrapped' : 'plain',
    // One scope has a third of the jobs.
    scope: scope < 1 / 3 ? 'busy' : `scope-${Math.floor(scope * 30)}`,
    wait: wait < 0.25 ? 'answered' : wait < 0.3 ? 'unanswered' : undefined,
  }
}
