// How a step is stored. This is part of the data format.
import { NAME_RULE } from './defaults.js'
import type { OutputRange } from './live-progress.js'

/** A step's failure that the job caught. */
export interface StoredFailure<Error = unknown> {
  step: string
  error: Error
  /** The step that was stored next, and those around it that were called after the failure. */
  later: string[]
  /** Other steps were under way. */
  parallel: boolean
}

export interface StoredStep {
  /** Encoded. */
  value: string
  /** How long a labelled step took. */
  duration?: number
  /** What the step gave to `job.write()`. */
  output?: string
  /** Where that is instead, once the steps before it have kept `limits.outputSize`. */
  outputAt?: OutputRange
  /** How often the job had called it before, and caught its failure. */
  failedBefore?: number
  /** Set under a `failureName`. The value is then only the error's words. */
  failure?: StoredFailure
}

/** It is longer than a step's name may be, so no release takes what is stored under it for a step's value. */
const reserved = (name: string, what: string): string => `${name} (${what})${' '.repeat(200)}`

export const isReservedName = (name: string): boolean => !NAME_RULE.accepts(name)

/** `round` counts the job's retries, and `nth` the step's failures before this one. */
export const failureName = (round: number, step: string, nth: number): string =>
  reserved(step, `failure ${round}.${nth}`)

/** Holds what `workers.send()` gave under a name. */
export const sentName = (name: string): string => reserved(name, 'sent')

/** Holds the start and the deadline of one call of `job.waitFor()`. `nth` counts the name's timeouts before it. */
export const waitName = (name: string, nth: number): string => reserved(name, `wait ${nth}`)

/** Is there once that call has timed out. */
export const timeoutName = (name: string, nth: number): string => reserved(name, `timeout ${nth}`)

type Kind = 'step' | 'failure' | 'sent' | 'wait' | 'timeout'

/** What is stored under a name. */
export const kindOfName = (name: string): Kind | undefined =>
  isReservedName(name) ? (/\((\w+)[ .\d]*\) {200}$/.exec(name)?.[1] as Kind | undefined) : 'step'

/** The name that a value was sent under, if the step is such a value. */
export const sentNameOf = (name: string): string | undefined =>
  kindOfName(name) === 'sent' ? name.slice(0, -sentName('').length) : undefined

/** No encoded value and no reference begins with this. */
const MARK = '#'

/** The value alone, or a line of JSON with the rest and then the value. */
export function packStep({ value, ...rest }: StoredStep): string {
  const head = JSON.stringify(rest)
  return head === '{}' ? value : `${MARK}${head}\n${value}`
}

export function unpackStep(stored: string): StoredStep {
  if (!stored.startsWith(MARK)) return { value: stored }
  const end = stored.indexOf('\n')
  return { ...JSON.parse(stored.slice(1, end)), value: stored.slice(end + 1) }
}
