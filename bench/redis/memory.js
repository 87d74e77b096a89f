// What a Worker and a waiting page cost, on a Redis of its own. Run with: npm run bench:redis-memory
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import { createWorkers } from 'hono-worker'
import { redis } from 'hono-worker/redis'
import { Redis } from 'ioredis'
import { redisServer } from '../../test/support/redis-server.js'

const WORKERS = 10_000
const PAGES = 2000
const WORKERS_WAITED_FOR = 200

// Workers that stay queued are the point here, so warnings of them are not shown.
const logger = { info() {}, warn() {}, error: console.error }

const server = await (await redisServer()).start()
const client = new Redis(server.url)
const info = async (field) => new RegExp(`^${field}:(\\S+)`, 'm').exec(await client.info())[1]
const print = (what, figure, unit = 'bytes') =>
  console.log(`${String(Math.round(figure)).padStart(8)} ${unit}  ${what}`)

/** Without the buffers of connections, which come and go. */
const redisBytes = async () => (await info('used_memory')) - (await info('mem_clients_normal'))

function heapBytes() {
  globalThis.gc()
  const { heapUsed, external } = process.memoryUsage()
  return heapUsed + external
}

async function onEmptyRedis(options, measure) {
  await client.flushall()
  const workers = createWorkers({ engine: redis({ url: server.url }), logger, ...options })
  await measure(workers).finally(() => workers.close({ timeout: 0 }))
}

async function inHundreds(count, action) {
  for (let from = 0; from < count; from += 100) {
    await Promise.all(Array.from({ length: 100 }, (_, n) => action(from + n)))
  }
}

const perWorker = (what, options, method, work) =>
  onEmptyRedis(options, async (workers) => {
    const job = workers.define('report', work)
    await job[method]({ month: -1 })
    const before = await redisBytes()
    await inHundreds(WORKERS, (month) => job[method]({ month }))
    print(`in Redis, per ${what}`, ((await redisBytes()) - before) / WORKERS)
  })

async function commandsPerSecond() {
  const before = await info('total_commands_processed')
  await sleep(5000)
  return ((await info('total_commands_processed')) - before) / 5
}

async function perWaitingPage(workers) {
  const job = workers.define('report', () => {})
  await inHundreds(WORKERS_WAITED_FOR, (month) => job.start(month, { delay: 3_600_000 }))
  let arrived = 0
  function input(c) {
    arrived++
    return Number(c.req.param('month'))
  }
  const app = new Hono().get('/:month', job.page({ input }), (c) => c.text('Never reached'))
  const site = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 })
  await once(site, 'listening')

  const visitors = fork(new URL('visitors.js', import.meta.url), { execArgv: [] })
  async function holdUpTo(count) {
    visitors.send({ port: site.address().port, count: count - arrived, months: WORKERS_WAITED_FOR })
    for (const deadline = Date.now() + 20_000; arrived < count; await sleep(50)) {
      if (Date.now() > deadline) throw new Error(`Only ${arrived} of ${count} requests arrived`)
    }
    const commands = await commandsPerSecond()
    print(`to Redis, with ${count} pages waiting for ${WORKERS_WAITED_FOR} Workers`, commands, 'cmd/s')
    return { heap: heapBytes(), rss: process.memoryUsage.rss(), redis: await redisBytes() }
  }
  try {
    const [few, many] = [await holdUpTo(WORKERS_WAITED_FOR), await holdUpTo(WORKERS_WAITED_FOR + PAGES)]
    print('in Redis, per waiting page', (many.redis - few.redis) / PAGES)
    print("on the web process's heap, per waiting page", (many.heap - few.heap) / PAGES)
    print("of the web process's resident size, per waiting page", (many.rss - few.rss) / PAGES)
  } finally {
    visitors.kill()
    site.close()
  }
}

try {
  console.log(
    `Redis ${await info('redis_version')}, Node ${process.version}, ${cpus().length} x ${cpus()[0].model}`,
  )
  await onEmptyRedis({}, perWaitingPage)
  await perWorker('queued Worker', { run: false, limits: { queued: Infinity } }, 'start', () => {})
  await perWorker('finished Worker with an empty result', {}, 'wait', () => {})
  await perWorker('finished Worker with a result of 2,000 bytes', {}, 'wait', () => 'x'.repeat(2000))
  await perWorker('finished Worker with three small steps', {}, 'wait', (_, job) =>
    Promise.all(['one', 'two', 'three'].map((name) => job.step(name, () => 1))),
  )
} finally {
  client.disconnect()
  await server.remove()
}
