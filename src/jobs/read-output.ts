import type { ChunkReader } from './chunk-reader.js'
import type { OutputRange } from './live-progress.js'

const isInsideCharacter = (byte: number): boolean => (byte & 0xc0) === 0x80

/** Decodes bytes that may begin in the middle of a character. */
export function fromFirstCharacter(bytes: Buffer): string {
  const first = bytes.findIndex((byte) => !isInsideCharacter(byte))
  return first < 0 ? '' : bytes.toString('utf8', first)
}

/** The output from the offset `from` to its end. Gives nothing if that has been dropped meanwhile, or is out of reach. */
export async function readOutput(
  reader: ChunkReader,
  { id, start, end }: OutputRange,
  from = 0,
): Promise<string | undefined> {
  const bytes = await reader.part({ id, size: end }, Math.max(from, start), end).catch(() => undefined)
  return bytes && fromFirstCharacter(bytes)
}
