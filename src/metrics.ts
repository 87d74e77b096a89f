import type * as Prometheus from 'prom-client'
import type { Core } from './core/core.js'
import { coreOf } from './core/core-behind-workers.js'
import type { Cap } from './engine/caps.js'
import { MAX_RECOVERIES } from './engine/lifecycle.js'
import type { Count, RunnerInfo } from './engine/queries.js'
import type { WorkerRecord } from './engine/record.js'
import { dueSince, workedTime } from './engine/waits.js'
import { checkOptions, withMethods } from './support/check-options.js'
import { untilReloaded } from './support/hot-reload.js'
import { lateRequire } from './support/late-require.js'
import { after } from './support/timers.js'
import type { Workers } from './workers.js'

export interface MetricsOptions {
  /** Where the metrics are registered. Default: prom-client's global `register`. */
  registry?: Prometheus.Registry<Prometheus.RegistryContentType>
}

const RULES = {
  registry: withMethods("one of prom-client's registries", 'registerMetric', 'getSingleMetric'),
}

/** Not `job`: Prometheus gives that label to every target, and would rename ours. */
const labelNames = ['name'] as const

const buckets = [0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600]

/** Well inside Prometheus's own 10 seconds, so that the rest of a scrape is not lost with storage. */
const STORAGE_PATIENCE = 2000

const { Counter, Gauge, Histogram, register } = loadClient()

/**
 * Registers Prometheus metrics for the jobs of `workers`. Serving them is left to the app.
 *
 * @example
 * metrics(workers, { registry })
 * app.get('/metrics', async (c) => c.text(await registry.metrics()))
 */
export function metrics(workers: Workers, options: MetricsOptions = {}): void {
  const core = coreOf(workers, 'metrics(): the first argument')
  const { registry = register } = checkOptions('metrics()', options, RULES)
  const onReload = untilReloaded('metrics')
  if (registry.getSingleMetric('hono_worker_queued')) {
    throw new TypeError('metrics(): this registry has the metrics already. Give each workers object its own.')
  }
  const registers = [registry as Prometheus.Registry]
  registerGauges(core, registers)
  registerTotals(core, registers)
  onReload(() => {
    for (const { name } of registry.getMetricsAsArray()) {
      if (name.startsWith('hono_worker_')) registry.removeSingleMetric(name)
    }
  })
}

function loadClient(): typeof Prometheus {
  try {
    return lateRequire()('prom-client')
  } catch (cause) {
    if (Object(cause).code !== 'MODULE_NOT_FOUND') throw cause
    throw new Error('hono-worker/metrics needs prom-client. Run "npm install prom-client".', { cause })
  }
}

/** What storage says at a scrape. */
interface Reading {
  counts: Count[]
  runners: RunnerInfo[]
  blocked: { name: string; cap: Cap }[]
}

const COUNTED: [name: string, help: string, figure: (count: Count) => number][] = [
  [
    'queued',
    'Workers in the queue, delayed ones too, across all processes.',
    ({ state, count, waiting = 0 }) => (state === 'queued' ? count - waiting : 0),
  ],
  [
    'waiting',
    'Workers that are suspended until a value is sent, across all processes.',
    ({ waiting = 0 }) => waiting,
  ],
  [
    'running',
    'Workers that are running, across all processes.',
    ({ state, count }) => (state === 'running' ? count : 0),
  ],
]

/** How things stand at the scrape. */
function registerGauges(core: Core, registers: Prometheus.Registry[]): void {
  const read = storageReader(core)
  const seen = new Set<string>()

  for (const [name, help, figure] of COUNTED) {
    new Gauge({
      name: `hono_worker_${name}`,
      help,
      labelNames,
      registers,
      // Every process reports the same figure, which prom-client's cluster registry would otherwise add up.
      aggregator: 'max',
      async collect() {
        const reading = await read()
        // No figure is better than an old one, or a zero that says all is well.
        this.reset()
        if (!reading) return
        for (const { name } of [...core.definitions.values(), ...reading.counts]) seen.add(name)
        for (const name of seen) this.set({ name }, 0)
        for (const count of reading.counts) this.inc({ name: count.name }, figure(count))
      },
    })
  }
  new Gauge({
    name: 'hono_worker_blocked',
    help: "Whether a job's queue is waiting for this cap, across all processes.",
    labelNames: [...labelNames, 'cap'],
    registers,
    aggregator: 'max',
    async collect() {
      const reading = await read()
      this.reset()
      for (const [name, caps] of reading?.runners.flatMap(({ caps }) => Object.entries(caps ?? {})) ?? []) {
        for (const cap of Object.keys(caps))
          this.set(
            { name, cap },
            Number(reading?.blocked.some((job) => job.name === name && job.cap === cap)),
          )
      }
    },
  })
  new Gauge({
    name: 'hono_worker_storage_up',
    help: 'Whether storage answered for this scrape.',
    registers,
    aggregator: 'min',
    async collect() {
      this.set((await read()) ? 1 : 0)
    },
  })
  new Gauge({
    name: 'hono_worker_held_polls',
    help: 'Requests that this process holds open for a Worker.',
    registers,
    collect() {
      this.set(core.watcher.held)
    },
  })
}

/** The gauges of a scrape share one read. It gives nothing if storage fails or is slow. */
function storageReader({ engine: { queries }, queue, warn }: Core): () => Promise<Reading | undefined> {
  let reading: Promise<Reading | undefined> | undefined
  return () => {
    reading ??= new Promise<Reading>((resolve, reject) => {
      const cancel = after(STORAGE_PATIENCE, () => reject(new Error(`No answer in ${STORAGE_PATIENCE} ms`)))
      Promise.all([queries.counts(), queries.runners()])
        .then(async ([counts, runners]) => ({
          counts,
          runners,
          blocked: await queue.blockedJobs(counts, runners),
        }))
        .then(resolve, reject)
        .finally(cancel)
    })
      .catch((err) => void warn({ err }, 'The metrics cannot reach storage'))
      .finally(() => {
        reading = undefined
      })
    return reading
  }
}

/** What this process has done. Each series starts at zero, or `rate()` would miss its first event. */
function registerTotals({ definitions, events }: Core, registers: Prometheus.Registry[]): void {
  const counter = (name: string, help: string) =>
    new Counter({
      name: `hono_worker_${name}_total`,
      help,
      labelNames,
      registers,
      collect() {
        for (const name of definitions.keys()) this.inc({ name }, 0)
      },
    })

  function histogram(name: string, help: string): (job: string, time: number | undefined) => void {
    const begun = new Set<string>()
    const metric = new Histogram({
      name: `hono_worker_${name}_seconds`,
      help,
      labelNames,
      buckets,
      registers,
      collect() {
        for (const name of definitions.keys()) {
          if (!begun.has(name)) this.zero({ name })
          begun.add(name)
        }
      },
    })
    return (job, time) => {
      if (time === undefined) return
      begun.add(job)
      // Two machines' clocks may disagree.
      metric.observe({ name: job }, Math.max(time, 0) / 1000)
    }
  }

  const counters = {
    succeeded: counter('succeeded', 'Workers that succeeded.'),
    failed: counter('failed', 'Workers that failed for good.'),
    cancelled: counter('cancelled', 'Workers that were cancelled.'),
    retrying: counter('retries', 'Attempts that ended with their Worker back in the queue.'),
  }
  const waited = histogram('wait', 'Time from when an attempt was due until it began.')
  const ran = histogram('run', 'Time that an attempt took to return, throw or time out.')

  events.observe((event, record) => {
    if (event === 'queued') return
    if (event === 'started') return waited(record.name, waitTime(record))
    counters[event].inc({ name: record.name })
    ran(record.name, runTime(record))
  })
}

const waitTime = (record: WorkerRecord): number => (record.startedAt ?? record.runAt) - dueSince(record)

/**
 * An attempt that a cancel, a crash or a shutdown cut short says nothing of how long the job takes.
 * One that ended in order to wait is added to the next, and the wait itself is left out.
 */
function runTime(record: WorkerRecord): number | undefined {
  const { state, finishedAt, past, recoveries, extras } = record
  const last = past.at(-1)
  if (state === 'queued') return last?.cause === 'error' ? workedTime(record, last.endedAt) : undefined
  if (state === 'cancelled' || recoveries > MAX_RECOVERIES || extras.submission?.interrupted) return undefined
  return workedTime(record, finishedAt ?? 0)
}
