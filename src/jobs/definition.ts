import type { Caps } from '../engine/caps.js'
import type { LargeValue } from '../engine/chunks.js'
import type { StartLimits } from '../engine/limits.js'
import { NEVER, type NewWorker } from '../engine/record.js'
import type { JobSettings } from './defaults.js'
import { canonical, digest, hashFile } from './identity.js'
import { decode, encode, type LoadedInput } from './serialize.js'
import { checkTags } from './tags-and-meta.js'
import type { Job, Limits } from './types.js'

/** Takes the bytes of a result as they come, and stores them in chunks. */
export interface ResultWriter {
  write(bytes: Uint8Array): Promise<void>
  /** All that was written, unless some of it has been stored already. Calling `end` is then optional. */
  unstored(): Buffer | undefined
  end(): Promise<LargeValue>
  /** From now on, held requests get the bytes as they are written, under this status and these headers. */
  goLive(head: object): void
}

/** What one attempt gives to the code that calls the job. */
export interface AttemptTools {
  input: LoadedInput
  job: Job
  /** Calls the user's code as part of the attempt, which is how a `.wait()` in it finds that attempt. */
  enter<T>(work: () => T): T
  /** For a response or a stream. `what` names it in an error. */
  newWriter(what: string): ResultWriter
  /** Gives what the record is to hold for an encoded value: that itself, or a reference if it is large. */
  storeValue(encoded: string): Uint8Array | Promise<Uint8Array>
  /** Stores the cookies of a submission's response, in place of any that this attempt has stored before. */
  saveCookies(cookies: string[]): Promise<void>
}

/** Runs one attempt, and gives what the record is to hold as its result. */
export type Execute = (tools: AttemptTools) => Promise<Uint8Array>

/** A job as this process knows it. */
export interface Definition {
  name: string
  kind: NewWorker['kind']
  settings: JobSettings
  limits: Required<Limits>
  /** A wrapped job has none: each request brings its own. */
  execute?: Execute
  /** A defined job's `tags` option. */
  tagsOf?(input: unknown): unknown
  /** A defined job's `meta` option. */
  metaOf?(input: unknown): unknown
  /** By key: what a scheduled Worker needs to last until the next tick, however it was started. */
  scheduled?: Map<string, () => Pick<NewWorker, 'ttl' | 'staleFor' | 'undelivered'>>
  /** Under a dev server: is new each time that the job is defined, so that no result of older code is served. */
  evaluation?: string
  /** Under a dev server: changes when a thread's code does. */
  codeVersion?(): string
  close?(): Promise<void>
}

/** A job, a scope and a key, which together name a Worker, and the input to start it with. */
export interface WorkerIdentity {
  definition: Definition
  scope: string
  key: string
  input: unknown
  /** What `key` is a digest of. */
  text: string
  /** A wrapped job's `tags` option, for its request. It is called only to start a Worker. */
  tags?(): unknown
  /** The same for its `meta` option. */
  meta?(): unknown
}

const inputOf = ({ name, kind }: Definition): string =>
  `The ${kind === 'wrapped' ? 'key' : 'input'} of job "${name}"`

/**
 * The version that a defined job's Workers are stamped with. Those of a wrapped job, and those under a dev server,
 * get none: no other version ever finds them.
 */
export const stampOf = ({ kind, settings, evaluation }: Definition): string | undefined =>
  kind === 'defined' && !evaluation ? settings.version : undefined

/** The key that a Worker has under a version. Under `''`, that is its family. */
export function keyUnder(
  version: string,
  { definition, scope, text }: Omit<WorkerIdentity, 'key' | 'input'>,
): string {
  const { kind, name, evaluation, codeVersion } = definition
  const parts = evaluation ? [version, evaluation, codeVersion?.()] : version && [version]
  return digest(`${parts && JSON.stringify(parts)}${kind} ${scope} ${name.length} ${name} ${text}`)
}

/** As a record's `family`. */
export const familyFor = (identity: WorkerIdentity): string | null =>
  stampOf(identity.definition) ? keyUnder('', identity) : null

/** `scope` is a digest. A defined job's key is its input. This takes time only if there are files to hash. */
export function identityOf(
  definition: Definition,
  scope: string,
  key: unknown,
  input: unknown = key,
): WorkerIdentity | Promise<WorkerIdentity> {
  const { settings, limits } = definition
  const unhashed: Blob[] = []
  const text = canonical(key, inputOf(definition), limits, unhashed)
  if (unhashed.length === 0) {
    return { definition, scope, key: keyUnder(settings.version, { definition, scope, text }), input, text }
  }
  // The caller may change its input meanwhile. A file cannot change, so the copy shares those.
  const files: Blob[] = []
  const copy = decode(encode(key, inputOf(definition), files), ({ index }) => files[index])
  return Promise.all(unhashed.map(hashFile)).then(() =>
    identityOf(definition, scope, copy, input === key ? copy : input),
  )
}

export const storable = (duration: number): number => Math.min(Math.ceil(duration), NEVER)

/**
 * The input's files are added to `files`. They are for the caller to store.
 * `isFresh` says that the app has had no chance to change the input since the identity was made.
 */
export function newWorkerFor(identity: WorkerIdentity, files: Blob[] = [], isFresh = false): NewWorker {
  const { definition, scope, key, input, text } = identity
  const scheduled = definition.scheduled?.get(key)?.()
  const { name, kind, settings, limits } = definition
  // Otherwise one input's result would be stored under another's key.
  if (kind === 'defined' && !isFresh && canonical(input, inputOf(definition), limits) !== text) {
    throw new TypeError(`${inputOf(definition)} was changed while its Worker was being looked up`)
  }
  return {
    name,
    kind,
    key,
    family: familyFor(identity),
    scope,
    input: encode(input, inputOf(definition), files),
    ttl: storable(settings.ttl),
    staleFor: storable(settings.staleWhileRevalidate),
    failureTtl: storable(settings.failureTtl),
    linger: storable(settings.linger),
    undelivered: settings.ttl === 0,
    tags: definition.tagsOf ? checkTags(definition.tagsOf(input), name) : [],
    trace: null,
    extras: { version: stampOf(definition), scheduled: scheduled && true },
    ...scheduled,
  }
}

/** Nothing, if the job has none. */
export function capsOf({ maxRunning, maxRunningPerScope, rate }: JobSettings): Caps | undefined {
  const caps: Caps = {}
  if (maxRunning < Infinity) caps.maxRunning = maxRunning
  if (maxRunningPerScope < Infinity) caps.maxRunningPerScope = maxRunningPerScope
  if (rate.limit < Infinity) caps.rate = { limit: rate.limit, per: storable(rate.per) }
  return Object.keys(caps).length > 0 ? caps : undefined
}

export function startLimits({ settings, limits }: Pick<Definition, 'settings' | 'limits'>): StartLimits {
  const { queued, stored, storedSize } = limits
  return { maxActivePerScope: settings.maxActivePerScope, queued, stored, storedSize }
}
