import { batchedRead } from '../batching.js'
import { CHUNK_SIZE } from '../chunks.js'
import type { Step, WorkerRecord } from '../record.js'
import { BATCH, type Database, READING, REPLY_SIZE, script } from './commands.js'
import { escapeName, type RawRecord, type RawValue, readExtras, readHead, unescapeName } from './schema.js'

const REVISIONS_AT_ONCE = 1000

/** ARGV: ids. */
const getRecords = script(`${READING}
local records = {}
for i, id in ipairs(ARGV) do records[i] = record(id) end
return records
`)

/** ARGV: ids. */
const getRevisions = script(`${READING}
local revs = {}
for i, id in ipairs(ARGV) do
  local head = call('GET', base .. 'worker:' .. id)
  revs[i] = head and string.match(head, '^%d+')
end
return revs
`)

/**
 * ARGV: id, a cursor, and the order of the first step that is wanted. Answers the next cursor and some steps.
 * One that the reply has no room for comes as its field and its length.
 */
const scanSteps = script(`${READING}
local cursor, found, scanned = ARGV[2], {}, 0
repeat
  local page = call('HSCAN', base .. 'steps:' .. ARGV[1], cursor, 'COUNT', 4)
  cursor = page[1]
  for i = 2, #page[2], 2 do
    local text = page[2][i]
    scanned = scanned + #text + 200
    if tonumber(string.match(text, '^%d+')) >= tonumber(ARGV[3]) then
      found[#found + 1] = #text <= room and text or { page[2][i - 1], #text }
      if #text <= room then room = room - #text end
    end
  end
until cursor == '0' or scanned >= ${REPLY_SIZE / 2}
return { cursor, found }
`)

/** ARGV: id, a step's name. */
const getStep = script(`${READING}
return field(base .. 'steps:' .. ARGV[1], ARGV[2])
`)

/**
 * ARGV: a hash, a field, an offset. A hash can only give a field whole, so a large one is copied to a string for
 * as long as it is being read. If Redis has no memory for that, each slice costs a read of the whole.
 */
const getSlice = script(`${READING}
local copy, from = base .. 'copy:' .. ARGV[1] .. ':' .. ARGV[2], tonumber(ARGV[3])
local to = from + ${CHUNK_SIZE}
local length = call('STRLEN', copy)
if length > 0 then
  local part = call('GETRANGE', copy, from, to - 1)
  if to >= length then redis.pcall('UNLINK', copy) else redis.pcall('PEXPIRE', copy, 10000) end
  return part
end
local value = call('HGET', base .. ARGV[1], ARGV[2])
if value and #value > to then redis.pcall('SET', copy, value, 'PX', 10000) end
return value and string.sub(value, from + 1, to)
`)

type RawSteps = [cursor: string, steps: (string | [field: string, length: number])[]]

function readStep(raw: Buffer | string | null | undefined): [order: number, step?: Step] {
  const text = raw?.toString() ?? ''
  const [head, order, storedAt, name = ''] = /^(\d+) (\d+) (\S+) /.exec(text) ?? []
  if (!head) return [0]
  return [
    Number(order),
    { name: unescapeName(name), value: text.slice(head.length), storedAt: Number(storedAt) },
  ]
}

/** Reads of particular Workers. Whatever does not fit in one reply is fetched with further commands. */
export class Reads {
  readonly get: (id: string) => Promise<WorkerRecord | undefined>
  readonly #database: Database
  #slicing: Promise<unknown> = Promise.resolve()

  constructor(database: Database) {
    this.#database = database
    const getMany = batchedRead(BATCH, (ids) => getRecords<(RawRecord | null)[]>(database, ids, 'bytes'))
    this.get = (id) => getMany(id).then((raw) => this.read(raw))
  }

  /** Completes a record that a script gave. Gives nothing if it has been deleted meanwhile. */
  async read(raw: RawRecord | null): Promise<WorkerRecord | undefined> {
    if (!Array.isArray(raw)) return raw ? this.get(raw.toString()) : undefined
    const record = Object.assign(readHead(raw[0]), readExtras(raw[3]))
    let [, input, result]: (RawValue | null | undefined)[] = raw
    if (typeof input === 'number') input = await this.#inSlices(`data:${record.id}`, 'input', input)
    if (typeof result === 'number') result = await this.#inSlices(`data:${record.id}`, 'result', result)
    if (input === undefined || result === undefined) return undefined
    record.input = String(input)
    record.result = result as Buffer | null
    return record
  }

  async revisions(ids: string[]): Promise<Map<string, number>> {
    const found = new Map<string, number>()
    for (let from = 0; from < ids.length; from += REVISIONS_AT_ONCE) {
      const some = ids.slice(from, from + REVISIONS_AT_ONCE)
      for (const [index, rev] of (await getRevisions<(string | null)[]>(this.#database, some)).entries()) {
        if (rev !== null) found.set(some[index] as string, Number(rev))
      }
    }
    return found
  }

  async step(id: string, name: string): Promise<Step | undefined> {
    const field = escapeName(name)
    const raw = await getStep<string | number | null>(this.#database, [id, field])
    return readStep(typeof raw === 'number' ? await this.#inSlices(`steps:${id}`, field, raw) : raw)[1]
  }

  async lastSteps(id: string, limit: number): Promise<{ steps: Step[]; count: number }> {
    const { connection, base } = this.#database
    const count = await connection.call(() => connection.client.hlen(`${base}steps:${id}`))
    const first = Math.max(count - limit, 0)
    const steps: Step[] = []
    for (let cursor = first < count ? '0' : undefined; cursor; ) {
      const [next, page] = await scanSteps<RawSteps>(this.#database, [id, cursor, first])
      for (const raw of page) {
        const [order, step] = readStep(Array.isArray(raw) ? await this.#inSlices(`steps:${id}`, ...raw) : raw)
        if (step && order < count) steps[order - first] = step
      }
      cursor = next === '0' ? undefined : next
    }
    // A Worker that is deleted during the scan leaves gaps.
    return { steps: steps.filter(Boolean), count }
  }

  /** One value is read at a time, so that other commands never wait behind more than one slice. */
  #inSlices(hash: string, field: string, length: number): Promise<Buffer | undefined> {
    const read = async (): Promise<Buffer | undefined> => {
      const value = Buffer.alloc(length)
      for (let offset = 0; offset < length; ) {
        const slice = await getSlice<Buffer | null>(this.#database, [hash, field, offset], 'bytes')
        if (!slice?.length) return undefined
        offset += slice.copy(value, offset)
      }
      return value
    }
    const value = this.#slicing.then(read)
    this.#slicing = value.then(
      () => {},
      () => {},
    )
    return value
  }
}
