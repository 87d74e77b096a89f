// For the measures that start many jobs, or follow one across processes.
import { once } from 'node:events'
import { Hono } from 'hono'

export const NO_LIMITS = { queued: Infinity, stored: Infinity }

/** Milliseconds on the machine's monotonic clock, which all of its processes share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6

/** The first value of the next such event. It rejects after two minutes, so that a stranded job ends the measure. */
export const next = async (events, name) =>
  (await once(events, name, { signal: AbortSignal.timeout(120_000) }))[0]

/** Calls `work` with 0, 1 and so on, 2,000 at a time. */
export async function inBatches(count, work) {
  for (let at = 0; at < count; at += 2000) {
    await Promise.all(Array.from({ length: Math.min(count - at, 2000) }, (_, n) => work(at + n)))
  }
}

/** Each makes a job of `run(scope)`, and gives `start(n, scope)`, which resolves once the Worker is stored. */
export const KINDS = {
  defined(workers, run, options) {
    const job = workers.define('job', ([scope]) => run(scope), options)
    return (n, scope) => job.start([scope, n], { scope })
  },

  wrapped(workers, run, options) {
    const scope = (c) => c.req.param('scope')
    const handler = workers.wrap({ name: 'job', scope, grace: 0, ...options }, async (c) => {
      await run(scope(c))
      return c.text('done')
    })
    const app = new Hono().get('/:scope/:n', handler)
    return async (n, scope) => {
      const { ok, status } = await app.request(`/${scope}/${n}`, { headers: { Accept: 'application/json' } })
      if (!ok) throw new Error(`A request was answered with ${status}`)
    }
  },
}
