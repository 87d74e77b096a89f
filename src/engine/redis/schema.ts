// What is kept in Redis, and in which form. This is the data format. Every key starts with the app's hash tag:
//
//   worker:<id>           text  the record's fields, its seq and its size; if a flag is set, then the flags and the size again
//   data:<id>             hash  input, result, and extras: tags, trace, family and `Extras`, as JSON
//   steps:<id>            hash  name: "<order> <storedAt> <name> <value>"
//   large:<value>         hash  a large value's worker, job, kind, size and readUntil
//   chunks:<value>        hash  the offset of a chunk's end: its bytes
//   ends:<value>          zset  those offsets, in order
//   owned:<id>            set   the large values of a Worker
//   released              zset  large values by when they may be deleted, on Redis's clock
//   runs:<key>            zset  ids, by seq if they succeeded and by -seq if not, so each end is a newest
//   versions:<family>     set   the keys that have runs in a family
//   good:<key>            zset  ids that succeeded, by keepUntil
//   stamp:<key>           text  vouches for what find() gave, until the next write deletes it
//   state:<job>:<state>   zset  ids by seq, for lists and counts
//   waiting:<job>:<state> zset  "<scope> <id>" of those that are waiting
//   place:<job>           zset  the seq of queued Workers by runAt. 0.2.0 finds by it those that have no entry
//   line:<job>:<lane>:<scope>   zset  "<seq><id>" of queued Workers by runAt. A lane is a kind, in the background or not
//   turns:<job>:<lane>    zset  the scopes that have a line, by when it began to wait for its turn, or will. Below 0 it is owed one
//   unlined:<job>         text  the seq that a search for 0.2.0's queued Workers has reached
//   askers:<job>          hash  id: "<its first refusal> <its last> <whether it is returning> <scope>", on Redis's clock
//   begun:<job>           zset  "<time> <token>" of the attempts under a rate, by when they no longer count
//   refused:<job>         text  a cap has refused some process, which has to hear of the next free place
//   active:<job>:<scope>  zset  unfinished ids by seq
//   full:<job>:<scope>    text  vouches for a second that the scope is full, so that a refusal need not count
//   scope:<job>:<scope>   zset  ids by seq, unless the scope is public
//   tag:<job>:<tag>       zset  ids by seq
//   indexed, unindexed    text  the last seq that we gave out, and one up to which scope: may lack 0.1.0's Workers
//   expiry                zset  ids by keepUntil
//   jobs                  hash  job: bytes stored
//   history:<day>:<job>   hash  minute: its sums; with no job, for all of them
//   runners               hash  id: "<the end of its lease, on Redis's clock> <its description>"
//   latest                text  the latest time at which a record was written, by the writer's clock
//   copy:<key>:<field>    text  a very large field, for the few seconds in which it is read in slices
//   seq, schedules, ticks
//
// BullMQ has the keys queue:<job>:* and clock:<schedule>:*, which no script of ours touches.
import type { Patch } from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'

/** A job's or step's name as it is stored: readable, and with no colon, brace, space or line break. */
export const escapeName = (name: string): string => encodeURIComponent(name.replace(/\p{Cs}/gu, '\ufffd'))

export const unescapeName = decodeURIComponent

/** The fields that are not among a record's lines. Lua cannot split many more, and 0.2.0 would drop them at a write. */
type KeptApart = Pick<WorkerRecord, 'tags' | 'trace' | 'family' | 'extras'>

export const writeExtras = ({ tags, trace, family, extras }: KeptApart): string => {
  const text = JSON.stringify({
    tags: tags.length > 0 ? tags.map(escapeName) : undefined,
    trace: trace ?? undefined,
    family: family ?? undefined,
    ...extras,
  })
  return text === '{}' ? '' : text
}

export function readExtras(raw: Buffer | string | null | undefined): KeptApart {
  const { tags = [], trace = null, family = null, ...extras } = raw?.length ? JSON.parse(raw.toString()) : {}
  return { tags: tags.map(unescapeName), trace, family, extras }
}

interface Codec {
  write(value: never): string
  read(text: string): unknown
}

// Numbers stay text all the way, as Lua would round the large ones. No value holds a line break.
const word: Codec = { write: String, read: String }
const number: Codec = { write: String, read: Number }
const json: Codec = { write: JSON.stringify, read: JSON.parse }
const flag: Codec = { write: (value) => (value ? '1' : ''), read: (text) => text === '1' }
const orNull = ({ write, read }: Codec): Codec => ({
  write: (value) => (value === null ? '' : write(value)),
  read: (text) => (text === '' ? null : read(text)),
})

/** 0.2.0 reads past these, and clears them when it writes the record. It looks for the size at the very end. */
export const FLAGS = ['background', 'waiting'] as const

type Flag = (typeof FLAGS)[number]

/** `input` and `result` are kept apart, as they may be large. */
const CODECS = {
  rev: number,
  recoveries: number,
  undelivered: json,
  keepUntil: number,
  progress: json,
  id: word,
  name: { write: escapeName, read: unescapeName },
  kind: word,
  key: word,
  scope: word,
  state: word,
  token: orNull(word),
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
} satisfies Record<Exclude<keyof WorkerRecord, 'input' | 'result' | keyof KeptApart | Flag>, Codec>

type Field = keyof typeof CODECS

export const FIELDS = Object.keys(CODECS) as Field[]

/** The fields up to here can change under an attempt, as the flags can, so a write reads them back. */
export const MUTABLE_FIELDS = FIELDS.indexOf('progress') + 1

const IN_ORDER: Codec[] = Object.values(CODECS)

/** Its seq and its size are left empty. */
export const writeRecord = (record: WorkerRecord): string =>
  `${FIELDS.map((name, line) => IN_ORDER[line]?.write(record[name] as never)).join('\n')}\n\n\n${FLAGS.map((name) => flag.write(record[name] as never)).join('\n')}`

/** Names and values in turn. */
export function writePatch(patch: Patch): string[] {
  const pairs: string[] = []
  for (const name in patch) {
    const codec: Codec | undefined = FLAGS.includes(name as Flag) ? flag : CODECS[name as Field]
    if (codec) pairs.push(name, codec.write(patch[name as Field] as never))
  }
  return pairs
}

function fill(record: object, head: string, fields: number, flagsAt: number): WorkerRecord {
  const into = record as Record<Field | Flag, unknown>
  const lines = head.split('\n')
  for (let line = 0; line < fields; line++) {
    into[FIELDS[line] as Field] = IN_ORDER[line]?.read(lines[line] as string)
  }
  for (const [index, name] of FLAGS.entries()) into[name] = flag.read(lines[flagsAt + index] ?? '')
  return record as WorkerRecord
}

export const readMutableFields = (record: WorkerRecord, head: string): WorkerRecord =>
  fill(record, head, MUTABLE_FIELDS, MUTABLE_FIELDS)

/** A script gives a length in place of a value that its reply has no room for. */
export type RawValue = Buffer | string | number

/** It gives the id in place of a whole record. */
export type RawRecord =
  | [head: Buffer | string, input: RawValue, result: RawValue | null, extras?: Buffer | string | null]
  | Buffer
  | string

// Records are copies of one object, so that V8 gives them one fast shape.
const BLANK = Object.fromEntries(
  [...FIELDS, ...FLAGS, 'input', 'result', 'tags', 'trace', 'family', 'extras'].map((name) => [name, null]),
)

export const readHead = (head: Buffer | string): WorkerRecord =>
  fill({ ...BLANK }, head.toString(), FIELDS.length, FIELDS.length + 2)
