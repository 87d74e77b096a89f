// How a record is kept in a Redis hash. This is part of the data format.
import type { Patch } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'

/** A job's or step's name as it is stored: readable, and with no colon, brace, space or line break. */
export const escapeName = (name: string): string => encodeURIComponent(name.replace(/\p{Cs}/gu, '\ufffd'))

export const unescapeName = decodeURIComponent

interface Codec {
  write(value: never): string
  read(text: string): unknown
}

// Numbers stay text all the way, as Lua would round the large ones. No value holds a line break.
const word: Codec = { write: String, read: String }
const number: Codec = { write: String, read: Number }
const json: Codec = { write: JSON.stringify, read: JSON.parse }
const orNull = ({ write, read }: Codec): Codec => ({
  write: (value) => (value === null ? '' : write(value)),
  read: (text) => (text === '' ? null : read(text)),
})

/** `input` and `result` are kept apart, so that this hash stays in Redis's compact encoding. */
const CODECS = {
  name: { write: escapeName, read: unescapeName },
  kind: word,
  key: word,
  scope: word,
  state: word,
  rev: number,
  token: orNull(word),
  recoveries: number,
  owed: json,
  keepUntil: number,
  progress: json,
  runAt: number,
  runner: orNull(word),
  attempt: number,
  failures: number,
  ttl: number,
  staleFor: number,
  failureTtl: number,
  linger: number,
  createdAt: number,
  startedAt: orNull(number),
  finishedAt: orNull(number),
  expiresAt: number,
  error: orNull(json),
  past: json,
} satisfies Record<Exclude<keyof WorkerRecord, 'id' | 'input' | 'result'>, Codec>

type Field = keyof typeof CODECS

export const FIELDS = Object.keys(CODECS) as Field[]

/** What can change under an attempt, or without a new `rev`. A write reads these back. */
export const DRIFTING: Field[] = ['rev', 'recoveries', 'owed', 'keepUntil', 'progress']

/** Names and values in turn, as HSET takes them. */
export function writeFields(patch: Patch): string[] {
  const pairs: string[] = []
  for (const name in patch) {
    const codec: Codec | undefined = CODECS[name as Field]
    if (codec) pairs.push(name, codec.write(patch[name as Field] as never))
  }
  return pairs
}

/** Fills `fields` of `record` from lines in that order. */
export function readFields(record: object, fields: Field[], lines: string[]): WorkerRecord {
  const into = record as Record<Field, unknown>
  let index = 0
  for (const name of fields) into[name] = CODECS[name].read(lines[index++] as string)
  return record as WorkerRecord
}

/** The fields and then the id, a line each; the input; the result. */
export type RawRecord = [head: Buffer, input?: Buffer, result?: Buffer | null]

// Records are copies of one object, so that V8 gives them one fast shape.
const BLANK = Object.fromEntries([...FIELDS, 'id', 'input', 'result'].map((name) => [name, null]))

export function readRecord([head, input, result]: RawRecord): WorkerRecord {
  const lines = head.toString().split('\n')
  const record = readFields({ ...BLANK }, FIELDS, lines)
  record.id = lines[FIELDS.length] as string
  record.input = input?.toString() ?? ''
  record.result = result ?? null
  return record
}
