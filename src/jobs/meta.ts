import type { Extras } from '../engine/record.js'
import { decode, encode } from './serialize.js'

/** It is part of the record, which every poll and every list reads. */
const LARGEST_META = 4096

/** What the app's `meta` function gave, as it is stored. */
export function encodeMeta(given: unknown, job: string): Extras['meta'] {
  if (given === undefined) return undefined
  const what = `What "meta" gives for job "${job}"`
  const text = encode(given, what)
  const size = Buffer.byteLength(text)
  if (size > LARGEST_META) throw new TypeError(`${what} takes ${size} bytes, and may take ${LARGEST_META}`)
  return text
}

export const metaOf = ({ meta }: Extras): unknown => (meta === undefined ? undefined : decode(meta))
