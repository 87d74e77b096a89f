import { metrics } from 'hono-worker/metrics'
import { Registry } from 'prom-client'
import { open } from './workers.js'

export function measured(options) {
  const workers = open(options)
  const registry = new Registry()
  metrics(workers, { registry })
  /** The samples of a scrape, without the `hono_worker_` of their names. */
  async function scrape() {
    const samples = (await registry.metrics()).matchAll(/^hono_worker_(.*) (\S+)$/gm)
    return Object.fromEntries([...samples].map(([, series, value]) => [series, Number(value)]))
  }
  return { workers, registry, scrape }
}
