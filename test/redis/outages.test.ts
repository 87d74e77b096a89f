import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { redis } from 'hono-worker/redis'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { RETRY_STORAGE_AFTER } from '../../src/support/timers.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { aborted, gate } from '../support/gate.js'
import { inspector, ownRedis, stoppedRedis } from '../support/redis.js'
import { DURABLE } from '../support/redis-server.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { open, recordingLogger } from '../support/workers.js'
import { relay } from './relay.js'

const on = (server, options) => open({ engine: redis({ url: server.url }), ...options })

function quickApp(workers) {
  const app = new Hono().get('/', workers.define('quick', () => 'ready').page(), (c) => c.text(c.var.result))
  return { app, status: async () => (await app.request('/')).status }
}

describe('requests get 503, and all recovers unaided, when Redis', () => {
  test('is down at boot', async () => {
    const server = await stoppedRedis()
    const logger = recordingLogger()
    const { app, status } = quickApp(on(server, { logger }))
    const refusal = await app.request('/')
    expect([refusal.status, refusal.headers.get('retry-after')]).toEqual([503, '2'])
    expect(logger.lines).toContainEqual(expect.objectContaining({ redis: `127.0.0.1:${server.port}` }))
    await server.start()
    await expect.poll(status).toBe(200)
    expect(logger.lines.map(({ message }) => message)).toContain('Redis is back')
  })

  test.each(['before', 'after'])('freezes %s the first connection', async (when) => {
    const server = await ownRedis()
    if (when === 'before') server.signal('SIGSTOP')
    const { status } = quickApp(on(server))
    if (when === 'after') await expect.poll(status).toBe(200)
    server.signal('SIGSTOP')
    expect([await status(), await status()]).toEqual([503, 503])
    server.signal('SIGCONT')
    await expect.poll(status).toBe(200)
  })

  test.each([
    ['is full', ['CONFIG', 'SET', 'maxmemory', '1'], ['CONFIG', 'SET', 'maxmemory', '0']],
    [
      'lacks its replicas',
      ['CONFIG', 'SET', 'min-replicas-to-write', '1'],
      ['CONFIG', 'SET', 'min-replicas-to-write', '0'],
    ],
  ])('%s, though finished pages are still served', async (_, fault, cure) => {
    const server = await ownRedis()
    const workers = on(server)
    const { status } = quickApp(workers)
    await expect.poll(status).toBe(200)
    const other = new Hono().get('/', workers.define('other', () => 1).page(), (c) => c.text('other'))
    await inspector(server.url).call(...fault)
    expect([(await other.request('/')).status, await status()]).toEqual([503, 200])
    expect((await workers.list()).items).toHaveLength(1)
    await inspector(server.url).call(...cure)
    await expect.poll(async () => (await other.request('/')).status).toBe(200)
  })
})

test('a server that has become a replica is left, so that its name can lead to the new primary', async () => {
  const [old, next] = await Promise.all([ownRedis(), ownRedis()])
  const line = await relay(old.url)
  const { status } = quickApp(on(line))
  await inspector(old.url).replicaof('127.0.0.1', next.port)
  expect(await status()).toBe(503)
  line.leadTo(next.url)
  await expect.poll(status).toBe(200)
})

test('a blocked event loop is not taken for a silent Redis', async () => {
  const workers = on(await ownRedis())
  await workers.list()
  const listing = workers.list()
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000)
  expect((await listing).items).toEqual([])
})

test('nor for a first connection that fails', async () => {
  const listing = on(await ownRedis()).list()
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2000)
  expect((await listing).items).toEqual([])
})

test('attempts outlive a restart of Redis that is longer than the lease', async () => {
  const lease = 1500
  const server = await ownRedis(DURABLE)
  const site = slowApp({}, { workers: on(server, { lease }) })
  on(server, { lease })
  const hold = gate()
  const job = site.workers.define('held', (_, { step }) => step('wait', hold.pass))
  await Promise.all([job.start(), site.app.request('/slow'), hold.reached, site.job()])

  await server.kill()
  await sleep(lease * 1.2)
  await server.start()
  await sleep(lease * 1.2)
  hold.open('kept')
  site.finish()
  const outcome = { state: 'succeeded', attempt: 1 }
  await expect.poll(async () => (await site.workers.list()).items).toMatchObject([outcome, outcome])
})

test('a job that ends while Redis is down is saved later, and not run again', async () => {
  const server = await ownRedis(DURABLE)
  const hold = gate()
  const job = on(server).define('held', hold.pass)
  const result = job.wait()
  await hold.reached
  await server.kill()
  hold.open('kept')
  await server.start()
  expect([await result, hold.arrivals]).toEqual(['kept', 1])
})

test('when Redis comes back empty, waits end, jobs are aborted, and schedules return', async () => {
  const server = await ownRedis()
  const workers = on(server)
  const hold = gate()
  let signal
  const held = workers.define('held', (_, job) => {
    signal = job.signal
    return hold.pass()
  })
  const scheduled = workers.define('scheduled', () => 1)
  scheduled.schedule(undefined, { every: 3_600_000 })
  const waiting = held.wait().catch((error) => error)
  await hold.reached
  await expect.poll(() => scheduled.get()).toMatchObject({ state: 'succeeded' })

  await server.kill()
  await server.start()
  expect((await waiting).message).toContain('reset')
  expect(signal.aborted).toBe(true)
  await expect.poll(() => scheduled.get()).toMatchObject({ state: 'succeeded' })
})

test('a wait ends even if Redis comes back from an older snapshot', async () => {
  const server = await ownRedis()
  const workers = on(server, { lease: 600 })
  const saved = gate()
  const job = workers.define('rewound', async (_, { progress, signal }) => {
    await saved.pass()
    const timer = setInterval(() => progress({ message: 'Working' }), 50)
    await aborted(signal).finally(() => clearInterval(timer))
  })
  const web = on(server, { run: false }).define('rewound', () => {})
  const result = web.wait()
  await saved.reached
  const client = inspector(server.url)
  await client.save()
  saved.open()
  const { id } = await job.get()
  await expect
    .poll(async () => Number.parseInt(await client.get(`{hono-worker}:worker:${id}`), 10))
    .toBeGreaterThan(5)

  await server.kill()
  await workers.close({ timeout: 0 })
  await server.start()
  on(server, { lease: 600 }).define('rewound', () => 'done')
  expect(await result).toBe('done')
})

test('close() ends while Redis is down, with a job running', async () => {
  const server = await ownRedis()
  const workers = on(server)
  const hold = gate()
  await Promise.all([workers.define('held', hold.pass).start(), hold.reached])
  await server.kill()
  await expect(workers.close({ timeout: 0 })).resolves.toBeUndefined()
})

inBrowser('a loading page', () => {
  test('that was opened while Redis was down keeps trying', async () => {
    const server = await stoppedRedis()
    const site = await slowSite({}, { workers: on(server) })
    const page = await visit(site.slow)
    await server.start()
    site.finish()
    await shows(page, 'Real page 1')
  })

  test.each([
    ['carries on when Redis restarts', 1],
    ['starts over when Redis comes back empty', 2],
  ])('%s', async (_, runs) => {
    const server = await ownRedis(DURABLE)
    const site = await slowSite({}, { workers: on(server) })
    const page = await visit(site.slow)
    await site.job()
    await server.kill()
    expect((await fetch(site.slow)).status).toBe(503)
    if (runs === 2) server.wipe()
    await server.start()
    await site.job(runs)
    site.finish()
    await shows(page, `Real page ${runs}`)
    expect(site.runs).toBe(runs)
  })
})

test('through an outage, the claims for queued wrapped handlers are tried at a steady pace, and all run after it', async () => {
  const server = await ownRedis(DURABLE)
  const workers = on(server, { concurrency: 5 })
  const busy = gate()
  const handler = async (c) => c.text(await busy.pass().then(() => 'done'))
  const scope = (c) => c.req.param('user')
  const app = new Hono().get('/:user', workers.wrap({ name: 'report', scope, grace: 0 }, handler))
  const states = async () => (await workers.list()).items.map(({ state }) => state)
  for (let user = 0; user < 10; user++) await app.request(`/${user}`)
  await expect.poll(states).toEqual([...Array(5).fill('queued'), ...Array(5).fill('running')])

  await server.kill()
  const claims = vi.spyOn(coreOf(workers).engine.transitions, 'claimWrapped').mock.calls
  const from = performance.now()
  busy.open()
  await expect.poll(() => claims.length).toBeGreaterThanOrEqual(25)
  // A slow machine only raises this bound.
  const rounds = (performance.now() - from) / RETRY_STORAGE_AFTER + 3
  expect(claims.length).toBeLessThanOrEqual(5 * rounds)
  await server.start()
  await expect.poll(states).toEqual(Array(10).fill('succeeded'))
})
