// What the store asks of Redis, counted in commands.
import { redis } from 'hono-worker/redis'
import { Redis } from 'ioredis'
import { expect, onTestFinished, test, vi } from 'vitest'
import { created } from '../../src/engine/lifecycle.js'
import { HOUR, ids, openEngine, openStore, request, start } from '../engine/harness.js'
import { inspector, ownRedis } from '../support/redis.js'
import { open } from '../support/workers.js'

/** How often Redis ran each command during `work`, inside scripts too. */
async function commandsDuring(client, work) {
  await client.config('RESETSTAT')
  await work()
  const counts = (await client.info('commandstats')).matchAll(/cmdstat_(\w+):calls=(\d+)/g)
  return Object.fromEntries([...counts].map(([, name, calls]) => [name, Number(calls)]))
}

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, n) => make(n)))

test.each(['defined', 'wrapped'])('refusals do not read the %s Workers that fill a scope', async (kind) => {
  const { url } = await ownRedis()
  // With no engine above it, nothing else reads Workers meanwhile.
  const store = openStore({ url })
  await store.beat({ id: 'me', pid: process.pid, seenAt: Date.now() }, true)
  function insert(key) {
    const asked = request(key, { kind, scope: 'ada', limits: { maxActivePerScope: 300 } })
    return store.insert(created(asked, 'me', Date.now()), { limits: asked.limits })
  }
  await times(300, (n) => insert(`k${n}`))
  const { get = 0 } = await commandsDuring(inspector(url), async () => {
    const answers = await times(100, (n) => insert(`more${n}`))
    expect(new Set(answers.map(({ refused }) => refused))).toEqual(new Set(['maxActivePerScope']))
  })
  // Wrapped ones are counted once, and the verdict is used again.
  expect(get).toBeLessThan(kind === 'wrapped' ? 450 : 50)
})

test('a reset or a cancel does not scan a long queue, and the spare entries start nothing', async () => {
  const { url } = await ownRedis()
  const engine = openEngine({ url })
  const queued = await times(300, (n) => start(engine, `k${n}`))
  const commands = await commandsDuring(inspector(url), () =>
    times(299, (n) => (n % 2 ? engine.cancel(queued[n].id) : engine.remove(`k${n}`))),
  )
  expect(commands.lrem).toBeUndefined()
  expect(ids(await engine.claim('job', 5, true))).toEqual([queued[299].id])
})

test('an idle process with schedules and delayed Workers sends at most 1,200 commands an hour', async () => {
  const { url } = await ownRedis()
  const client = inspector(url)
  // The process's own time is made to pass, a quarter of a second between two round trips to Redis.
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date', 'performance'], shouldAdvanceTime: true })
  onTestFinished(() => vi.useRealTimers())
  async function pass(seconds) {
    for (let n = 0; n < 4 * seconds; n++) await vi.advanceTimersByTimeAsync(250).then(() => client.ping())
  }
  const workers = open({ engine: redis({ url }) })
  const jobs = await times(3, (n) => workers.define(`job ${n}`, () => {}))
  for (const job of jobs) {
    job.schedule('hourly', { every: HOUR })
    await job.start('later', { delay: HOUR })
    await job.wait('hourly')
  }
  await pass(90)
  const sent = vi.spyOn(Redis.prototype, 'sendCommand')
  onTestFinished(() => sent.mockRestore())
  await pass(300)
  const count = sent.mock.contexts.filter((sender) => sender !== client).length
  expect(count).toBeGreaterThan(0)
  expect(count * 12).toBeLessThanOrEqual(1200)
})
