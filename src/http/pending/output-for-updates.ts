// The output that a streamed poll has yet to send to its client.
import { formatUpdate, type Update } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import type { ChunkReader } from '../../jobs/chunk-reader.js'
import { liveOf } from '../../jobs/live-progress.js'
import { readOutput } from '../../jobs/read-output.js'

/** Which output a client has, and up to which offset. */
export interface OutputPlace {
  id: string
  end: number
}

export interface NewOutput {
  output?: Update['output']
  /** An update that has only `output`, as it is sent. */
  bytes: Uint8Array
}

/** Output beyond this many bytes is for a client that is catching up, and is not kept for others. */
const LARGEST_SHARED = 16 * 1024

/** Clients that keep up are handed the same record and ask for the same output, so they share the last read. */
const lastReads = new WeakMap<WorkerRecord, { from: number; replace: boolean; reading: Promise<NewOutput> }>()

export const encodeUpdate = (update: Update): Uint8Array => Buffer.from(formatUpdate(update))

const withBytes = (output?: Update['output']): NewOutput => ({ output, bytes: encodeUpdate({ output }) })

const NOTHING = withBytes()
const CLEARED = withBytes({ id: '', end: 0, text: '', replace: true })

export function newOutput(
  reader: ChunkReader,
  record: WorkerRecord,
  has: OutputPlace,
): NewOutput | Promise<NewOutput> {
  const range = liveOf(record).output
  if (!range) return has.id ? CLEARED : NOTHING
  const { id, start, end } = range
  // A client may be ahead of this process, which has yet to hear of the latest write.
  if (id === has.id && end <= has.end) return NOTHING
  const replace = id !== has.id || has.end < start
  const from = replace ? start : has.end

  const last = lastReads.get(record)
  if (last?.from === from && last.replace === replace) return last.reading
  const reading = readOutput(reader, range, from).then((text) => {
    if (text !== undefined) return withBytes({ id, end, text, replace })
    lastReads.delete(record)
    return NOTHING
  })
  if (end - from <= LARGEST_SHARED) lastReads.set(record, { from, replace, reading })
  return reading
}
