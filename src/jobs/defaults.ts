// Every default and every check of the job options and the limits.
import {
  duration,
  either,
  finiteDuration,
  func,
  type Rules,
  rule,
  text,
  wholeNumber,
} from '../support/check-options.js'
import type { JobOptions, Limits } from './types.js'

const MINUTE = 60_000
const MiB = 1024 * 1024

export type JobSettings = Required<JobOptions>

export const JOB_DEFAULTS: JobSettings = {
  ttl: 60 * MINUTE,
  staleWhileRevalidate: 0,
  failureTtl: MINUTE,
  linger: 5 * MINUTE,
  retries: 0,
  backoff: 1000,
  timeout: Infinity,
  concurrency: Infinity,
  maxActivePerScope: Infinity,
  maxRunning: Infinity,
  maxRunningPerScope: Infinity,
  rate: { limit: Infinity, per: 1000 },
  abandonAfter: Infinity,
  version: '',
}

/** The default of `streamSize` is the engine's. */
export const LIMIT_DEFAULTS: Omit<Required<Limits>, 'streamSize'> = {
  inputSize: MiB,
  fileSize: 64 * MiB,
  inputDepth: 64,
  resultSize: 32 * MiB,
  outputSize: MiB,
  queued: 10_000,
  stored: 100_000,
  storedSize: 2048 * MiB,
  heldPolls: 10_000,
}

/** A `resultSize` that the app has set bounds responses and streams too. */
export function limitsFrom(given: Limits, defaultStreamSize: number): Required<Limits> {
  const streamSize = Math.min(
    given.streamSize ?? given.resultSize ?? defaultStreamSize,
    given.resultSize ?? Infinity,
  )
  return { ...LIMIT_DEFAULTS, ...given, streamSize }
}

export const DEFAULT_CONCURRENCY = 16
export const DEFAULT_CLOSE_TIMEOUT = 8000
export const LONGEST_BACKOFF = 5 * MINUTE

export const JOB_RULES: Rules<JobOptions> = {
  ttl: duration,
  staleWhileRevalidate: duration,
  failureTtl: duration,
  linger: finiteDuration(1000),
  retries: wholeNumber(0),
  backoff: either(finiteDuration(0), func),
  timeout: rule('a number of milliseconds above 0', (value) => typeof value === 'number' && value > 0),
  concurrency: wholeNumber(1),
  maxActivePerScope: wholeNumber(1),
  maxRunning: wholeNumber(1),
  maxRunningPerScope: wholeNumber(1),
  rate: rule(
    '{ limit, per }: a whole number, 1 or more, and a finite number of milliseconds, 1 or more',
    (value) => {
      const { limit, per, ...others } = Object(value)
      return (
        wholeNumber(1).accepts(limit) && finiteDuration(1).accepts(per) && Object.keys(others).length === 0
      )
    },
  ),
  abandonAfter: rule(
    'a number of milliseconds, 1000 or more',
    (value) => typeof value === 'number' && value >= 1000,
  ),
  version: text,
}

export const LIMIT_RULES: Rules<Limits> = {
  inputSize: wholeNumber(1),
  inputDepth: wholeNumber(1, 1000),
  fileSize: wholeNumber(1),
  resultSize: wholeNumber(1),
  streamSize: wholeNumber(1),
  outputSize: wholeNumber(1),
  queued: wholeNumber(1),
  stored: wholeNumber(1),
  storedSize: wholeNumber(1),
  heldPolls: wholeNumber(0),
}

export const NAME_RULE = rule(
  'a string of 1 to 200 characters',
  (value) => typeof value === 'string' && /^\P{Cs}{1,200}$/u.test(value),
)
