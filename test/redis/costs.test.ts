// What the store asks of Redis, counted in commands.
import { redis } from 'hono-worker/redis'
import { Redis } from 'ioredis'
import { expect, onTestFinished, test, vi } from 'vitest'
import { created } from '../../src/engine/lifecycle.js'
import { HOUR, ids, openEngine, openStore, request, start } from '../engine/harness.js'
import { claim, guards, insert, newRecord } from '../store/bare-store.js'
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

const PER_SCOPE = { caps: { maxRunningPerScope: 1 } }

test.each([
  ['Workers of a full scope', () => ({ scope: 'full' }), PER_SCOPE],
  ['scopes', (n) => ({ scope: `s${n}` }), PER_SCOPE],
  [
    'background scopes that it may not take',
    (n) => ({ scope: `s${n}`, background: true }),
    { background: 0 },
  ],
  ['scopes that are not due', (n) => ({ scope: `s${n}`, delay: HOUR }), {}],
])('a claim costs no more with 1,000 %s than with 100', async (_, optionsFor, terms) => {
  const { url } = await ownRedis()
  async function costWith(count) {
    const store = openStore({ url, prefix: `with-${count}` })
    await insert(store, 'running', { scope: 'full' })
    await claim(store)
    await times(count, (n) => store.insert(newRecord(`k${n}`, optionsFor(n)), guards()))
    await times(50, (n) => insert(store, `free${n}`, { scope: `free${n}` }))
    const claimMany = async (length) => {
      for (let n = 0; n < length; n++) expect(await claim(store, 1, terms)).toHaveLength(1)
    }
    // The first claims take the entries of the lines that have to wait.
    await claimMany(20)
    const commands = await commandsDuring(inspector(url), () => claimMany(20))
    await store.close()
    return Object.values(commands).reduce((sum, calls) => sum + calls)
  }
  expect(await costWith(1000)).toBeLessThan(1.5 * (await costWith(100)))
})

test('a job with no caps counts no places', async () => {
  const { url } = await ownRedis()
  const store = openStore({ url })
  await times(20, (n) => insert(store, `k${n}`, { scope: `s${n % 5}` }))
  const commandsOf = (terms) => commandsDuring(inspector(url), () => claim(store, 10, terms))
  expect(await commandsOf({})).not.toHaveProperty('zinterstore')
  expect(await commandsOf(PER_SCOPE)).toHaveProperty('zinterstore')
})

test('an idle process with schedules, delayed and waiting Workers sends at most 1,200 commands an hour', async () => {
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
  const waits = workers.define('waits', (_, job) => job.waitFor('answer'))
  await times(50, (n) => waits.start(n, { scope: `s${n % 10}` }))
  await pass(90)
  expect((await workers.list({ name: 'waits', state: 'queued', limit: 99 })).items).toHaveLength(50)
  const sent = vi.spyOn(Redis.prototype, 'sendCommand')
  onTestFinished(() => sent.mockRestore())
  await pass(300)
  const count = sent.mock.contexts.filter((sender) => sender !== client).length
  expect(count).toBeGreaterThan(0)
  expect(count * 12).toBeLessThanOrEqual(1200)
})
