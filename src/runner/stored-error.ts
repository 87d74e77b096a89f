// Turns whatever a job throws into plain data of a bounded size.
import { inspect, types } from 'node:util'
import type { StoredError } from '../engine/record.js'

/** This also ends a chain of causes that leads back to itself. */
export const MOST_CAUSES = 5

/** A `WorkerError` has a stored error as its cause, which is a plain object. */
const isErrorLike = (value: unknown): value is Error & { code?: unknown } =>
  value instanceof Error ||
  types.isNativeError(value) ||
  (typeof Object(value).name === 'string' && typeof Object(value).message === 'string')

export function storedError(thrown: unknown, causesLeft = MOST_CAUSES): StoredError {
  if (!isErrorLike(thrown)) {
    return { name: 'Error', message: (typeof thrown === 'string' ? thrown : inspect(thrown)).slice(0, 2000) }
  }
  const { name, message, stack, code, cause } = thrown
  const error: StoredError = { name: String(name).slice(0, 200), message: String(message).slice(0, 2000) }
  if (stack) error.stack = String(stack).slice(0, 8000)
  if (typeof code === 'string') error.code = code.slice(0, 200)
  else if (Number.isFinite(code)) error.code = code as number
  if (cause !== undefined && causesLeft > 0) error.cause = storedError(cause, causesLeft - 1)
  return error
}
