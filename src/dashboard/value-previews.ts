// Stored values as text of a bounded length, made in a bounded time.
import { inspect } from 'node:util'
import { clip, size as formatSize } from '../../views/dashboard/format.js'
import type { Preview } from '../../views/dashboard/worker-page.js'
import type { LargeValue } from '../engine/chunks.js'
import type { WorkerRecord } from '../engine/record.js'
import type { ChunkReader } from '../jobs/chunk-reader.js'
import { parseReference } from '../jobs/large-value-reference.js'
import { decode, type StoredFile } from '../jobs/serialize.js'
import { bodySize, unpackResponse } from '../jobs/stored-response.js'

export interface Bounds {
  /** A larger value is not decoded, as that would hold up the event loop. */
  decodes: number
  /** Characters shown. */
  shows: number
}

const WHOLE: Bounds = { decodes: 2 * 1024 * 1024, shows: 16_000 }
const LINE: Bounds = { decodes: 64 * 1024, shows: 120 }
const HEX_BYTES = 256
const DEEPEST = 8
const WIDEST = 100

const SHORTENED = 'This preview is shortened.'
const UNDECODED = 'Too large to decode here. This is how its stored form begins.'

const remark = (text: string): object => ({ [inspect.custom]: () => text })

/**
 * A copy with about `budget` values at most. `inspect` alone is no bound: it prints every key of an object,
 * and a part that is shared each time it meets it.
 */
function truncateValue(root: unknown, budget: number): { value: unknown; cut: boolean } {
  let left = budget
  let cut = false

  function some<T, Copy>(
    items: Iterable<T>,
    size: number,
    copy: (item: T) => Copy,
    rest: (more: object) => Copy,
  ): Copy[] {
    const kept: Copy[] = []
    for (const item of items) {
      if (kept.length === WIDEST || left-- <= 0) break
      kept.push(copy(item))
    }
    if (kept.length === size) return kept
    cut = true
    return [...kept, rest(remark(`… ${size - kept.length} more`))]
  }

  function visit(value: unknown, above: unknown[]): unknown {
    if (typeof value !== 'object' || value === null) return value
    if (inspect.custom in value && !(value instanceof URL)) return value
    if (above.includes(value)) return remark('[Circular]')
    if (above.length === DEEPEST) {
      cut = true
      return remark('…')
    }
    const inner = (item: unknown): unknown => visit(item, [...above, value])
    const pair = ([key, item]: [unknown, unknown]): [unknown, unknown] => [inner(key), inner(item)]

    if (Array.isArray(value)) return some(value, value.length, inner, (more) => more)
    if (value instanceof Set) return new Set(some(value, value.size, inner, (more) => more))
    if (value instanceof Map) return new Map(some(value, value.size, pair, (more) => [remark('…'), more]))
    if (value instanceof URL) return remark(`URL ${value.href}`)
    if (![Object.prototype, null].includes(Object.getPrototypeOf(value))) return value
    const entries = Object.entries(value)
    return Object.fromEntries(some(entries, entries.length, pair, (more) => ['…', more]))
  }

  return { value: visit(root, []), cut }
}

function print(value: unknown, shows: number, breakLength: number): { text: string; cut: boolean } {
  if (typeof value === 'string' && value !== '')
    return { text: clip(value, shows), cut: value.length > shows }
  const truncated = truncateValue(value, shows / 10)
  const text = inspect(truncated.value, {
    depth: null,
    maxArrayLength: 101,
    maxStringLength: Math.min(shows, 1000),
    breakLength,
    compact: breakLength === Infinity ? true : 3,
  })
  return { text: clip(text, shows), cut: truncated.cut || text.length > shows }
}

const describeFile = ({ name, type, size }: StoredFile): object => ({
  [inspect.custom]: () =>
    `${name === undefined ? 'Blob' : `File ${inspect(name)}`} (${type || 'no type'}, ${formatSize(size)})`,
})

/** It reads no chunks: a reference has the start of its text. */
export function previewValue(stored: string, { decodes, shows } = WHOLE, breakLength = 80): Preview {
  const reference = parseReference(stored)
  const encoded = reference ? reference.text : stored
  const size = (reference?.size ?? 0) + Buffer.byteLength(encoded ?? '')
  if (encoded === undefined || Buffer.byteLength(encoded) > decodes) {
    return { text: clip(encoded ?? reference?.preview ?? '', Math.min(shows, 2000)), size, note: UNDECODED }
  }
  const value = decode(encoded, describeFile)
  const { text, cut } = print(value, shows, breakLength)
  return { text, size, laidOut: typeof value !== 'string', note: cut ? SHORTENED : undefined }
}

/** Empty for a job that takes no input. */
export function oneLine(stored: string): string {
  const { text } = previewValue(stored, LINE, Infinity)
  // A slice would keep the whole of a large input in memory for as long as the line is cached.
  return text === 'undefined' ? '' : Buffer.from(text.replace(/\s+/g, ' ')).toString()
}

export async function previewResult(
  { kind, result }: WorkerRecord,
  reader: ChunkReader,
): Promise<Preview | undefined> {
  if (!result) return undefined
  // One byte past a bound is enough to show that there is more.
  const startOf = (value: LargeValue): Promise<Uint8Array> =>
    reader.part(value, 0, Math.min(value.size, WHOLE.shows + 1))
  if (kind === 'wrapped') {
    const response = unpackResponse(result)
    const { status, headers, body } = response
    const lines = [`HTTP ${status}`, ...Object.entries(headers).map(([name, value]) => `${name}: ${value}`)]
    const bytes = 'id' in body ? await startOf(body) : body
    return { head: clip(lines.join('\n'), 4000), size: bodySize(response), ...previewBytes(bytes) }
  }
  const reference = parseReference(result)
  if (reference?.stream) return { size: reference.size, ...previewBytes(await startOf(reference)) }
  const bytes = reference && reference.size <= WHOLE.decodes ? await reader.whole(reference) : result
  const stored = new TextDecoder().decode(bytes.subarray(0, WHOLE.decodes + 1))
  return { ...previewValue(stored), size: reference?.size ?? result.byteLength }
}

/** The bytes decide whether this is text, as a content type may be missing or the body compressed. */
function previewBytes(body: Uint8Array): Omit<Preview, 'size'> {
  const cut = body.byteLength > WHOLE.shows
  // As a stream, so that a character which the cut splits is dropped, not taken for binary.
  const text = new TextDecoder().decode(body.subarray(0, WHOLE.shows), { stream: cut })
  if (!/[\0\ufffd]/.test(text)) return cut ? { text: `${text}…`, note: SHORTENED } : { text }

  const shown = Buffer.from(body.subarray(0, HEX_BYTES))
  const lines: string[] = []
  for (let at = 0; at < shown.length; at += 16) {
    const bytes = shown.subarray(at, at + 16)
    const hex = bytes.toString('hex').replace(/..(?!$)/g, '$& ')
    lines.push(`${hex.padEnd(47)}  ${bytes.toString('latin1').replace(/[^ -~]/g, '.')}`)
  }
  return {
    text: lines.join('\n'),
    laidOut: true,
    note: `This is not UTF-8 text. Its first ${shown.length} bytes are shown.`,
  }
}
