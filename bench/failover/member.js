// One process for index.js to time. Its messages carry the machine's monotonic clock.
import { once } from 'node:events'
import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import { createWorkers } from 'hono-worker'

const workers = createWorkers({
  ...JSON.parse(process.argv[2]),
  logger: { info() {}, warn() {}, error() {} },
})
const tell = (type, more) => process.send({ type, at: Number(process.hrtime.bigint()) / 1e6, ...more })

async function work(job) {
  await listening
  tell('began', { attempt: job.attempt })
  const [{ block = 0 }] = await once(process, 'message')
  for (const end = Date.now() + block; Date.now() < end; );
  tell('returned')
  return `attempt ${job.attempt}`
}

const key = (c) => c.req.param('key')
const defined = workers.define('defined', (_, job) => work(job))
const app = new Hono()
  .get('/defined/:key', defined.page({ input: key }), (c) => c.text(c.var.result))
  .get(
    '/wrapped/:key',
    workers.wrap({ name: 'wrapped', scope: 'public', key }, async (c) => c.text(await work(c.var.job))),
  )

const server = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 })
const listening = once(server, 'listening').then(() => tell('ready', server.address()))
process.on('disconnect', () => process.exit())
