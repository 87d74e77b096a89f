import { createHash } from 'node:crypto'

/** A number from 0 to 1 that depends only on the seed and the labels, and so not on timing. */
export const chance = (seed, ...labels) =>
  createHash('sha256')
    .update([seed, ...labels].join())
    .digest()
    .readUInt32BE() /
  2 ** 32
