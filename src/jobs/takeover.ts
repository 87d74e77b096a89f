// An attempt on a Worker that another version started makes that Worker its own version's.
import type { Patch } from '../engine/lifecycle.js'
import { familyOf, type WorkerRecord } from '../engine/record.js'
import { type Definition, identityOf, newWorkerFor, stampOf } from './definition.js'
import { decodeInput, type LoadedInput } from './serialize.js'

/** What 0.2.0 stored has no stamp. It stays under its key, where a process of 0.2.0 may be waiting for it. */
export function needsTakeover({ extras }: WorkerRecord, definition: Definition): boolean {
  const version = stampOf(definition)
  return version !== undefined && extras.version !== undefined && extras.version !== version
}

/** Gives the Worker this version's key and lifetimes, and adds its tags. */
export async function takeover(
  record: WorkerRecord,
  definition: Definition,
  input: LoadedInput,
): Promise<Patch> {
  // The input was accepted under the limits of the version that started it.
  const limits = { ...definition.limits, inputSize: Infinity, fileSize: Infinity, inputDepth: Infinity }
  const own = newWorkerFor(await identityOf({ ...definition, limits }, record.scope, decodeInput(input)))
  const { key, failureTtl, linger } = own
  const { version, startedBy = version, scheduled = own.extras.scheduled } = record.extras
  // The process that runs a scheduled Worker need not be one that declares the schedule.
  const lifetime = (name: 'ttl' | 'staleFor'): number =>
    Math.max(own[name], record.extras.scheduled ? record[name] : 0)
  return {
    key,
    family: own.family && familyOf(record),
    ttl: lifetime('ttl'),
    staleFor: lifetime('staleFor'),
    failureTtl,
    linger,
    ...(own.undelivered && !scheduled && { undelivered: true }),
    tags: [...new Set([...record.tags, ...own.tags])],
    extras: { ...record.extras, ...own.extras, startedBy, scheduled },
  }
}
