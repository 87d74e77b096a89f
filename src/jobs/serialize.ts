// How inputs, results and step values are stored. This is part of the data format.
import { DevalueError, parse, stringify, unflatten } from 'devalue'
import { bytesOf } from '../support/bytes.js'
import { NonRetryableError } from '../support/errors.js'

const isPartialView = (value: unknown): value is ArrayBufferView =>
  ArrayBuffer.isView(value) && value.byteLength !== value.buffer.byteLength

// devalue gives a Buffer back as a Uint8Array, and stores all the memory that a view looks into.
const reducers = {
  Buffer: (value: unknown) => Buffer.isBuffer(value) && [value.toString('base64')],
  Copy: (value: unknown) =>
    isPartialView(value) && Reflect.construct(value.constructor, [new Uint8Array(bytesOf(value)).buffer]),
}

const revivers = {
  Buffer: ([base64]: [string]) => Buffer.from(base64, 'base64'),
  Copy: (view: unknown) => view,
}

export const NOTHING = stringify(undefined)

const ADVICE =
  'Use plain objects, arrays, primitives, Date, Map, Set, RegExp, URL and bytes. An input may also hold Files, and a whole result may be a ReadableStream or a Readable.'

/** What stands for a `File` or a `Blob` in an encoded input. Its bytes are stored apart, from `offset` on. */
export interface StoredFile {
  index: number
  offset: number
  size: number
  type: string
  /** A plain `Blob` has neither of these. */
  name?: string
  lastModified?: number
}

function collectingFiles(files: Blob[]): (value: unknown) => StoredFile | false {
  let offset = 0
  return (value) => {
    if (!(value instanceof Blob)) return false
    const { size, type, name, lastModified } = value as File
    offset += size
    return { index: files.push(value) - 1, offset: offset - size, size, type, name, lastModified }
  }
}

/**
 * `what` names the value in an error, as in `The result of job "sales"`.
 * The value may hold files only if `files` is given, and they are added to it.
 */
export function encode(value: unknown, what: string, files?: Blob[]): string {
  // Many inputs are an id, and many jobs return nothing. For those, devalue takes longer to set up than to write.
  if (value === undefined) return NOTHING
  if (Number.isInteger(value) && value !== 0) return `[${value}]`
  try {
    return stringify(value, files ? { ...reducers, File: collectingFiles(files) } : reducers)
  } catch (cause) {
    if (!(cause instanceof DevalueError)) throw cause
    const place = cause.path ? ` at ${cause.path}` : ''
    throw new TypeError(`${what} cannot be stored. ${cause.message}${place}. ${ADVICE}`)
  }
}

export const decode = (text: string, reviveFile?: (file: StoredFile) => unknown): unknown =>
  parse(text, reviveFile ? { ...revivers, File: reviveFile } : revivers)

/** An input as a job gets it. `files` are the bytes of all its files, one after another. */
export interface LoadedInput {
  text: string
  files?: Uint8Array
}

export function decodeInput({ text, files }: LoadedInput): unknown {
  if (!files) return decode(text)
  return decode(text, ({ offset, size, type, name, lastModified }) => {
    const parts = [files.subarray(offset, offset + size) as Uint8Array<ArrayBuffer>]
    return name === undefined ? new Blob(parts, { type }) : new File(parts, name, { type, lastModified })
  })
}

/** For what a job produced: running the job again would only produce it again. */
export function encodeOutput(value: unknown, what: string, limit: number): string {
  let text: string
  try {
    text = encode(value, what)
  } catch (error) {
    throw new NonRetryableError((error as Error).message)
  }
  if (Buffer.byteLength(text) > limit)
    throw new NonRetryableError(`${what} is over limits.resultSize (${limit} bytes)`)
  return text
}

/** An engine hands out the same bytes for many hits, so their JSON is parsed once. */
const flattened = new WeakMap<Uint8Array, number | unknown[]>()

const LARGEST_REMEMBERED = 8 * 1024 * 1024

/** A new copy on each call, so that a handler may change what it is given. */
export function decodeResult(bytes: Uint8Array): unknown {
  const known = flattened.get(bytes)
  const flat = known ?? JSON.parse(bytesOf(bytes).toString())
  if (known === undefined && bytes.byteLength <= LARGEST_REMEMBERED) flattened.set(bytes, flat)
  return unflatten(flat, revivers)
}
