import { drainStream, isStream } from '../jobs/chunk-writer.js'
import type { Execute } from '../jobs/definition.js'
import { streamReference } from '../jobs/large-value-reference.js'
import { decodeInput, encodeOutput } from '../jobs/serialize.js'
import type { JobFunction } from '../jobs/types.js'

/** Runs a job function on the main thread. */
export function onMainThread(name: string, fn: JobFunction<never, unknown>, sizeLimit: number): Execute {
  const what = `The result of job "${name}"`
  return ({ input, job, enter, newWriter, storeValue }) =>
    enter(async () => {
      const result = await fn(decodeInput(input) as never, job)
      if (!isStream(result)) return storeValue(encodeOutput(result, what, sizeLimit))
      const writer = newWriter(what)
      await drainStream(result, (bytes) => writer.write(bytes), job.signal)
      return streamReference(await writer.end())
    })
}
