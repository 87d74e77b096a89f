import type { StartRequest } from '../engine/engine.js'
import { type Draft, NEVER } from '../engine/record.js'
import { canonical, digest, tooLarge } from './identity.js'
import type { JobSettings } from './settings.js'
import type { Job, Limits } from './types.js'
import { encode } from './values.js'

/** Calls the user's code as part of an attempt, which is how a `.wait()` in it finds that attempt. */
export type Enter = <T>(work: () => T) => T

/** Runs one attempt, from the stored input to the bytes of the result. */
export type Execute = (input: string, job: Job, enter: Enter) => Promise<Uint8Array>

/** A job as this process knows it. */
export interface Definition {
  name: string
  kind: Draft['kind']
  settings: JobSettings
  limits: Required<Limits>
  /** A wrapped job has none: each request brings its own. */
  execute?: Execute
  /** By key: what a scheduled Worker needs to last until the next tick, however it was started. */
  scheduled?: Map<string, () => Pick<Draft, 'ttl' | 'staleFor' | 'owed'>>
  close?(): Promise<void>
}

/** One (name, scope, key), and what its Worker would be started with. */
export interface Target {
  definition: Definition
  scope: string
  key: string
  input: unknown
  /** What `key` is a digest of. */
  text: string
}

const inputOf = ({ name, kind }: Definition): string =>
  `The ${kind === 'wrapped' ? 'key' : 'input'} of job "${name}"`

/** `scope` is a digest. A defined job's key is its input. */
export function target(definition: Definition, scope: string, key: unknown, input: unknown = key): Target {
  const { kind, name, limits } = definition
  const text = canonical(key, inputOf(definition), limits)
  return { definition, scope, key: digest(`${kind} ${scope} ${name.length} ${name} ${text}`), input, text }
}

export const storable = (duration: number): number => Math.min(Math.ceil(duration), NEVER)

export function draftOf({ definition, scope, key, input, text }: Target): Draft {
  const { name, kind, settings, limits } = definition
  // Otherwise one input's result would be stored under another's key.
  if (kind === 'defined' && canonical(input, inputOf(definition), limits) !== text) {
    throw new TypeError(`${inputOf(definition)} was changed while its Worker was being looked up`)
  }
  const encoded = encode(input, inputOf(definition))
  if (Buffer.byteLength(encoded) > limits.inputSize) throw tooLarge(inputOf(definition), limits.inputSize)
  return {
    name,
    kind,
    key,
    scope,
    input: encoded,
    ttl: storable(settings.ttl),
    staleFor: storable(settings.staleWhileRevalidate),
    failureTtl: storable(settings.failureTtl),
    linger: storable(settings.linger),
    owed: settings.ttl === 0,
    ...definition.scheduled?.get(key)?.(),
  }
}

export function startLimits({
  settings,
  limits,
}: Pick<Definition, 'settings' | 'limits'>): StartRequest['limits'] {
  const { queued, stored, storedSize } = limits
  return { maxActivePerScope: settings.maxActivePerScope, queued, stored, storedSize }
}
