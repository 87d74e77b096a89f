// Every statement has one argument and one answer, both JSON as text, with a chunk's bytes aside. So any driver can send
// it, a pooler needs no named statement for it, and the type parsers that an app has set in pg change nothing.
import { bytesOf } from '../../support/bytes.js'
import type { BatchLimits } from '../batching.js'
import type { WorkerRecord } from '../record.js'

export const BATCH: BatchLimits = { items: 200, bytes: 1024 * 1024, atOnce: 1 }

export interface Statement {
  text: string
  values: (string | Buffer)[]
}

/** Sends a statement, and gives the `answer` of its one row. */
export type Send = (statement: Statement) => Promise<string | null>

/**
 * Postgres refuses NUL, and half a surrogate pair. Each is stored as U+0001 and four hex digits, as is U+0001 itself.
 * JSON has all three as escapes, and so has a backslash, which is matched to be passed over.
 */
const toJson = (value: unknown): string =>
  JSON.stringify(value).replace(/\\\\|\\u(000[01]|d[89a-f]..)/g, (all, code) =>
    code ? `\\u0001${code}` : all,
  )

function fromJson(text: string | null): unknown {
  if (text === null) return undefined
  return JSON.parse(text.includes('\\u0001') ? text.replace(/\\\\|\\u0001/g, (all) => all.slice(0, 2)) : text)
}

export class Commands {
  readonly #schema: string
  readonly #send: Send

  constructor(schema: string, send: Send) {
    this.#schema = `"${schema}"`
    this.#send = send
  }

  /** Calls one of the functions in drizzle/postgres/. */
  call<Answer>(name: string, args: object, bytes?: Uint8Array): Promise<Answer> {
    return this.callForText(name, args, bytes).then(fromJson) as Promise<Answer>
  }

  callForText(name: string, args: object, bytes?: Uint8Array): Promise<string | null> {
    const text = `select ${this.#schema}.${name}($1::text::jsonb${bytes ? ', $2::bytea' : ''})::text as answer`
    return this.#send({ text, values: bytes ? [toJson(args), bytesOf(bytes)] : [toJson(args)] })
  }

  /** In `query`, `our.` stands for the schema, `:name` for one of `args` as text, and `@name` for one as jsonb. */
  rows<Row>(query: string, args: object = {}): Promise<Row[]> {
    const text = query
      .replace(/(?<!:):(\w+)/g, "($$1::text::jsonb ->> '$1')")
      .replace(/@(\w+)/g, "($$1::text::jsonb -> '$1')")
      .replace(/\bour\./g, `${this.#schema}.`)
    return this.#send({
      text: `with r as (${text}) select coalesce(json_agg(r), '[]')::text as answer from r`,
      values: text.includes('$1') ? [toJson(args)] : [],
    }).then(fromJson) as Promise<Row[]>
  }
}

export type RawRecord = Omit<WorkerRecord, 'result'> & { result?: string | null }

export const toRecord = (raw: RawRecord): WorkerRecord =>
  Object.assign(raw as unknown as WorkerRecord, {
    result: typeof raw.result === 'string' ? Buffer.from(raw.result, 'base64') : null,
  })
