import { UnavailableError } from 'hono-worker'
import { redis } from 'hono-worker/redis'
import { expect, test } from 'vitest'
import { begin, HOUR, openEngine, start, success } from '../engine/harness.js'
import { inspector, ownRedis } from '../support/redis.js'
import { open } from '../support/workers.js'

const PADDING = 'x'.repeat(40_000)

/** Starts Workers until one is refused. Gives the refusal, and how many were accepted. */
async function fill(job) {
  for (let accepted = 0; accepted < 1000; accepted++) {
    const error = await job.start([accepted, PADDING]).then(
      () => undefined,
      (thrown) => thrown,
    )
    if (error) return { error, accepted }
  }
}

const succeeded = async (workers) => (await workers.list({ state: 'succeeded', limit: 1000 })).items.length

test('new Workers get 503 while there is room for the steps and results of the old ones', async () => {
  const { url } = await ownRedis({ maxmemory: '12mb' })
  const work = (_, job) => job.step('work', () => 'y'.repeat(3000))
  const web = open({ engine: redis({ url }), run: false })
  const job = web.define('job', work)
  const { error, accepted } = await fill(job)
  expect(error).toBeInstanceOf(UnavailableError)
  expect([error.status, error.cause.message]).toEqual([503, expect.stringContaining('nearly full')])
  expect(accepted).toBeGreaterThan(50)
  expect((await job.start([0, PADDING])).state).toBe('queued')
  await expect(job.start(new Blob([PADDING.repeat(10)]))).rejects.toThrow(UnavailableError)

  open({ engine: redis({ url }) }).define('job', work)
  await expect.poll(() => succeeded(web)).toBe(accepted)
})

test('a Redis that is quite full, and has no INFO, still drains and takes Workers again', async () => {
  const { url } = await ownRedis({ maxmemory: '8mb', 'rename-command': ['INFO', ''] })
  const options = { ttl: 0, linger: 1000 }
  const job = open({ engine: redis({ url }), run: false }).define('job', () => {}, options)
  const { error, accepted } = await fill(job)
  expect([error.status, error.cause.message]).toEqual([503, expect.stringContaining('OOM')])
  const ran = new Set()
  open({ engine: redis({ url }) }).define('job', ([n]) => ran.add(n).size, options)
  await expect.poll(() => ran.size).toBeGreaterThanOrEqual(accepted)
  await expect.poll(() => job.start([-1, PADDING])).toMatchObject({ state: 'queued' })
})

test('a full Redis takes claims and small results, and a large result waits for room', async () => {
  const { url } = await ownRedis()
  const engine = openEngine({ url })
  const large = await begin(engine, 'large')
  const { id } = await start(engine, 'small')
  const client = inspector(url)
  await client.config('SET', 'maxmemory', '1')
  const late = openEngine({ url })
  const [small] = await late.claim('job', 5, true)
  expect(small.id).toBe(id)
  expect(await late.saveOutcome(small, success())).toBe(true)
  await expect(engine.saveOutcome(large, success(PADDING))).rejects.toThrow(UnavailableError)
  await client.config('SET', 'maxmemory', '0')
  expect(await engine.saveOutcome(large, success(PADDING))).toBe(true)
})

test('a full Redis keeps to turns and caps', async () => {
  const { url } = await ownRedis()
  const engine = openEngine({ url })
  for (const key of ['a1', 'a2', 'a3', 'b1', 'b2']) await start(engine, key, { scope: key[0] })
  const wrapped = await start(engine, 'c1', { kind: 'wrapped', scope: 'c' })
  await inspector(url).config('SET', 'maxmemory', '1')
  const caps = { maxRunning: 3, maxRunningPerScope: 1, rate: { limit: 3, per: HOUR } }
  const first = await engine.claim('job', 9, true, { caps })
  expect(first.map(({ key }) => key)).toEqual(['a1', 'b1'])
  for (const attempt of first) await engine.saveOutcome(attempt, success())
  expect(await engine.claim('job', 9, true, { caps })).toMatchObject([{ key: 'a2' }])
  expect(await engine.claimWrapped(wrapped.id, caps)).toBe('rate')
})

test('a Redis that evicts is never too full for a new Worker', async () => {
  const { url } = await ownRedis({ maxmemory: '6mb', 'maxmemory-policy': 'volatile-lru' })
  const client = inspector(url)
  for (let n = 0; n < 200; n++) await client.set(`cached ${n}`, PADDING, 'EX', 600)
  expect((await start(openEngine({ url }), 'a')).state).toBe('queued')
})

test('under volatile-lru, a Redis with nothing to evict keeps room for what it has accepted', async () => {
  const { url } = await ownRedis({ maxmemory: '12mb', 'maxmemory-policy': 'volatile-lru' })
  const work = (_, job) => job.step('work', () => 'y'.repeat(3000))
  const web = open({ engine: redis({ url }), run: false })
  const { error, accepted } = await fill(web.define('job', work))
  expect(error.cause.message).toContain('nearly full')
  open({ engine: redis({ url }) }).define('job', work)
  await expect
    .poll(async () => (await web.list({ state: 'succeeded', limit: 1000, results: false })).items)
    .toHaveLength(accepted)
})
