import type { Extras } from '../engine/record.js'
import { check, rule } from '../support/check-options.js'
import { NAME_RULE } from './defaults.js'
import { decode, encode } from './serialize.js'

const MOST_TAGS = 100

const TAGS_RULE = rule(
  `an array of up to ${MOST_TAGS} tags, each ${NAME_RULE.expected}`,
  (value) => Array.isArray(value) && value.length <= MOST_TAGS && [...value].every(NAME_RULE.accepts),
)

/** What the app's `tags` function gave, as it is stored. */
export function checkTags(given: unknown, job: string): string[] {
  check(`What "tags" gives for job "${job}"`, given, TAGS_RULE)
  return [...new Set(given as string[])]
}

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
