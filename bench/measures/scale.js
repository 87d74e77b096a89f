import { Hono } from 'hono'
import { SLOTS, timedClaim } from '../support/claims.js'
import { figure, heading, interleaved, line, median, printAll, printRatio } from '../support/figures.js'
import { listen, PAGE, requestFor, sendHits } from '../support/http.js'
import { inBatches } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, SHARED, silent } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const [FEW, MANY] = sized([10_000, 1_000_000], [1000, 10_000])
const STARTS = sized(500, 50)

async function microseconds(count, work) {
  const from = performance.now()
  for (let turn = 0; turn < count; turn++) await work()
  return ((performance.now() - from) * 1000) / count
}

export async function subject(place, run) {
  const workers = await openWorkers(place, {
    ...SHARED,
    run,
    logger: silent,
    concurrency: 100,
    ttl: Infinity,
    limits: { stored: Infinity },
  })
  const job = workers.define('report', (n) => n)
  const app = new Hono().get('/:n', job.page({ input: (c) => Number(c.req.param('n')) }), (c) => c.html(PAGE))
  const port = await listen(app)
  return {
    port: () => port,
    async fill(size) {
      await inBatches(size, (n) => job.wait(n))
      await workers.close()
    },
    async start(count) {
      const inputs = []
      const time = await microseconds(count, () => job.start(-inputs.push(0)))
      await Promise.all(inputs.map((_, index) => job.reset(-index - 1)))
      return time
    },
    async claim() {
      const times = []
      while (times.length < 20) {
        await inBatches(SLOTS, (n) => job.start(-n - 1))
        const { time, finish } = await timedClaim(workers, 'report', { expected: SLOTS })
        times.push(time)
        await finish()
        await inBatches(SLOTS, (n) => job.reset(-n - 1))
      }
      return median(times)
    },
    list: () => microseconds(200, () => workers.list({ state: 'succeeded' })),
  }
}

async function compareSizes(scratch, engine, storage) {
  const sites = {}
  for (const size of [FEW, MANY]) {
    const place = await scratch[storage]()
    await (await scratch.subject(import.meta.url, place, true))('fill', size)
    const call = await scratch.subject(import.meta.url, place, false)
    sites[figure(size)] = { size, call, port: await call('port') }
  }

  const hit = async (port, pick) => 1e6 / (await sendHits(port, () => requestFor(`/${pick()}`), 1000)).rate
  const below = (limit) => Math.floor(Math.random() * limit)
  const works = {
    'A hit on one of 1,000 pages': ({ port, size }) => hit(port, () => below(1000) * (size / 1000)),
    'A hit on any page, at random': ({ port, size }) => hit(port, () => below(size)),
    'A start': ({ call }) => call('start', STARTS),
    [`A claim of ${SLOTS}`]: ({ call }) => call('claim'),
    'A list of 50': ({ call }) => call('list'),
  }
  for (const [title, work] of Object.entries(works)) {
    heading(`${title}, by the number of records in ${engine}`)
    const contenders = Object.entries(sites).map(([name, site]) => [name, () => work(site)])
    const samples = await interleaved(sized(7, 2), Object.fromEntries(contenders))
    printAll(samples, ' µs')
    printRatio(samples, figure(MANY), figure(FEW))
  }

  heading('Memory after all that')
  for (const [name, { call }] of Object.entries(sites)) {
    const { rss, heapUsed } = await call('memory')
    line(name, `${figure(rss / 1e6)} MB resident, ${figure(heapUsed / 1e6)} MB of heap`)
  }
}

export default async function scale() {
  for (const [engine, storage] of engines)
    await withScratch((scratch) => compareSizes(scratch, engine, storage))
}
