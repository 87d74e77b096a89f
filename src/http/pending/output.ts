// A job's output as each client gets it: all of it for a page, its end for a panel or the dashboard, and what is new for a poll.

import { lastLine, rewriteLines } from '../../../views/carriage-returns.js'
import type { ShownOutput } from '../../../views/loading/components.js'
import { formatUpdate, type Update } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import type { ChunkReader } from '../../jobs/chunk-reader.js'
import { liveOf, type OutputRange } from '../../jobs/live-progress.js'
import { fromFirstCharacter, readOutput } from '../../jobs/read-output.js'

/** A panel cannot append. It is sent the output again at each poll, and so only this many bytes of it. */
const IN_A_PANEL = 4096

const TAILS_KEPT = 500

export const NO_OUTPUT: ShownOutput = { text: '', id: '', end: 0 }

/**
 * The end of each output that took a long read to find, and the offset that it reaches. Without this, each
 * poll would read back over all that a progress bar has ever written.
 */
const tails = new Map<string, { text: string; end: number }>()

export async function shownOutput(
  reader: ChunkReader,
  record: WorkerRecord | undefined,
  panel: boolean,
): Promise<ShownOutput> {
  const range = record && liveOf(record).output
  if (!range) return NO_OUTPUT
  const { id, end } = range
  if (panel) {
    const tail = await outputTail(reader, range, IN_A_PANEL)
    return tail ? { text: (tail.cut ? '…' : '') + tail.text, id, end } : NO_OUTPUT
  }
  const text = await readOutput(reader, range)
  return text === undefined ? NO_OUTPUT : { text: rewriteLines(text), id, end }
}

/** The last `size` bytes of what is left once lines have been rewritten. It is `cut` if more came before. */
export async function outputTail(
  reader: ChunkReader,
  range: OutputRange,
  size: number,
): Promise<{ text: string; cut: boolean } | undefined> {
  const { id, start, end } = range
  const name = `${id} ${size}`
  const kept = tails.get(name)
  const known = kept && kept.end >= start && kept.end <= end ? kept : { text: '', end: start }

  for (let reach = 2 * size; ; reach *= 4) {
    const from = Math.max(end - reach, known.end)
    const read = await readOutput(reader, range, from)
    if (read === undefined) return undefined
    const text = rewriteLines(from === known.end ? known.text + read : read)
    // The last line may yet be rewritten to a short one, so the lines before it have to be enough.
    const line = lastLine(text)
    const earlier = text.slice(0, text.length - line.length)
    if (from > known.end && Buffer.byteLength(earlier) <= size) continue

    // A little more than `size` is kept, by which the next call can tell that the text is cut.
    if (kept || reach > 2 * size) keep(name, lastBytes(earlier, size + 8) + lastBytes(line, size + 8), end)
    return { text: lastBytes(text, size), cut: start > 0 || Buffer.byteLength(text) > size }
  }
}

const lastBytes = (text: string, size: number): string =>
  fromFirstCharacter(Buffer.from(text).subarray(-size))

function keep(name: string, text: string, end: number): void {
  tails.delete(name)
  tails.set(name, { text, end })
  const [oldest = ''] = tails.keys()
  if (tails.size > TAILS_KEPT) tails.delete(oldest)
}

/** Which output a client has, and up to which offset. */
export interface OutputPlace {
  id: string
  end: number
}

interface NewOutput {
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
