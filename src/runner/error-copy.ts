// A thrown value as plain data, for a record, or for a `catch` in another thread or in a later attempt.
// This is part of the data format.
import { inspect, types } from 'node:util'
import type { StoredError } from '../engine/record.js'
import { decode, encode } from '../jobs/serialize.js'
import { isNonRetryable, NON_RETRYABLE, NonRetryableError } from '../support/errors.js'

/** This also ends a chain of causes that leads back to itself. */
const MOST_CAUSES = 5

/** A `WorkerError` has a stored error as its cause, which is a plain object. */
const isErrorLike = (value: unknown): value is Error & { code?: unknown } =>
  value instanceof Error ||
  types.isNativeError(value) ||
  (typeof Object(value).name === 'string' && typeof Object(value).message === 'string')

/** Whatever was thrown, as a record holds it. Its size is bounded. */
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

export interface ErrorCopy {
  /** Encoded, if what was thrown is no error. */
  value?: string
  class?: string
  name?: string
  message?: string
  stack?: string
  cause?: ErrorCopy
  /** Each is encoded. */
  fields?: [string, string][]
  final?: boolean
  /** Its class or a field is missing, so a `catch` may treat it otherwise than the original. */
  inexact?: boolean
}

const CLASSES: Record<string, new (message?: string) => Error> = {
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  DOMException,
  NonRetryableError,
}

/** Characters, for the message and for all the fields together. */
const LONGEST = 16_000

/** A copy of a copy must still know what the first one lost. */
const origins = new WeakMap<object, ErrorCopy>()

function encoded(read: () => unknown, room: number): string | undefined {
  try {
    const text = encode(read(), 'An error')
    return text.length <= room ? text : undefined
  } catch {
    return undefined
  }
}

export function copyError(thrown: unknown, causesLeft = MOST_CAUSES): ErrorCopy {
  const known = origins.get(thrown as object)
  if (known) return known
  const value = thrown instanceof Error ? undefined : encoded(() => thrown, LONGEST)
  if (value !== undefined) return { value }

  const { name, message, stack, code } = storedError(thrown, 0)
  const error = Object(thrown)
  const whole = typeof error.message === 'string' ? error.message : message
  const copy: ErrorCopy = { name, message: whole.slice(0, LONGEST), stack, final: isNonRetryable(thrown) }
  copy.class = Object.keys(CLASSES).find((one) => CLASSES[one]?.prototype === Object.getPrototypeOf(error))
  if (error.cause !== undefined && causesLeft > 0) copy.cause = copyError(error.cause, causesLeft - 1)

  const keys = new Set([
    ...(code === undefined ? [] : ['code']),
    ...(error === thrown ? Object.keys(error) : []),
  ])
  for (const key of ['name', 'message', 'stack', 'cause']) keys.delete(key)
  let room = LONGEST
  copy.fields = []
  for (const key of keys) {
    const text = encoded(() => error[key], room - key.length)
    if (text === undefined) continue
    copy.fields.push([key, text])
    room -= key.length + text.length
  }
  copy.inexact =
    !copy.class || copy.fields.length < keys.size || whole.length > LONGEST || copy.cause?.inexact
  return copy
}

export function reviveError(copy: ErrorCopy): unknown {
  if (copy.value !== undefined) return decode(copy.value)
  const Class = CLASSES[copy.class ?? ''] ?? Error
  const error =
    copy.class === 'DOMException' ? new DOMException(copy.message, copy.name) : new Class(copy.message)
  const set = (key: PropertyKey, value: unknown, enumerable = false): unknown =>
    Reflect.defineProperty(error, key, { value, enumerable, writable: true, configurable: true })
  if (error.name !== copy.name) set('name', copy.name)
  set('stack', copy.stack)
  if (copy.cause) set('cause', reviveError(copy.cause))
  if (copy.final) set(NON_RETRYABLE, true)
  for (const [key, text] of copy.fields ?? []) set(key, decode(text), true)
  origins.set(error, copy)
  return error
}
