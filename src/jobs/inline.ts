import type { Execute } from './definition.js'
import type { JobFunction } from './types.js'
import { decode, encodeOutput } from './values.js'

/** Runs a job function on the main thread. */
export function inline(name: string, fn: JobFunction<never, unknown>, sizeLimit: number): Execute {
  const what = `The result of job "${name}"`
  return async (input, job, enter) =>
    Buffer.from(encodeOutput(await enter(() => fn(decode(input) as never, job)), what, sizeLimit))
}
