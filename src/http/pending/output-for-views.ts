// A job's output for a view that is rendered whole: all of it for a page, and its end for a panel or the dashboard.
import { lastLine, rewriteLines } from '../../../views/carriage-returns.js'
import type { ShownOutput } from '../../../views/loading/components.js'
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

export async function pageOutput(
  reader: ChunkReader,
  record: WorkerRecord | undefined,
): Promise<ShownOutput> {
  const range = record && liveOf(record).output
  const text = range && (await readOutput(reader, range))
  return range && text !== undefined ? { text: rewriteLines(text), id: range.id, end: range.end } : NO_OUTPUT
}

export async function panelOutput(
  reader: ChunkReader,
  record: WorkerRecord | undefined,
): Promise<ShownOutput> {
  const range = record && liveOf(record).output
  const tail = range && (await outputTail(reader, range, IN_A_PANEL))
  return range && tail ? { text: (tail.cut ? '…' : '') + tail.text, id: range.id, end: range.end } : NO_OUTPUT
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
