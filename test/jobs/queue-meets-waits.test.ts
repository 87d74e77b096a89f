// Where two of the queue's rules meet, or one of them meets a wait.
import { Hono } from 'hono'
import { expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { isAbandonable } from '../../src/engine/record.js'
import { gate } from '../support/gate.js'
import { idOf, patient } from '../support/requests.js'
import { open, skipTime, storage } from '../support/workers.js'
import { recordOf, waitingFor } from './wait-support.js'

const upTo = (count) => Array.from({ length: count }, (_, n) => n)
const everyHour = { every: 3_600_000 }
const askersOf = async (workers, name) => (await coreOf(workers).engine.queries.places(name)).askers

test.each(upTo(6))('an attempt gets its place back if two waits end %i microtasks apart', async (gap) => {
  const workers = open()
  const [never, blocker] = [gate(), gate()]
  const stops = upTo(2).map(() => new AbortController())
  const child = workers.define('child', never.pass)
  const waitForBoth = () =>
    Promise.all(stops.map(({ signal }, n) => child.wait(n, { signal }).catch(() => {})))
  const job = workers.define('job', (name) => (name === 'parent' ? waitForBoth() : blocker.pass()), {
    maxRunning: 1,
  })
  const { id } = await job.start('parent')
  await expect.poll(() => never.arrivals, { interval: 5 }).toBe(2)
  await job.start('blocker')
  await blocker.reached

  stops[0].abort()
  for (const _ of upTo(gap)) await undefined
  stops[1].abort()
  await expect.poll(() => askersOf(workers, 'job'), { interval: 5 }).toHaveLength(1)
  blocker.open()
  await expect.poll(async () => (await workers.get(id)).state, { interval: 5 }).toBe('succeeded')
})

test("one job's background backlog does not starve another's", async () => {
  const workers = open({ concurrency: 8 })
  const begun = []
  const work = (name) => new Promise((end) => begun.push({ name, end }))
  const [flood, single] = ['flood', 'single'].map((name) => workers.define(name, () => work(name)))
  for (const n of upTo(16)) flood.schedule(n, everyHour)
  await expect.poll(async () => (await workers.list()).items.length).toBe(16)
  await expect.poll(() => begun.length).toBe(6)
  single.schedule(0, everyHour)
  await expect.poll(() => single.get(0)).toBeDefined()
  for (const n of upTo(3)) {
    begun[n].end()
    await expect.poll(() => begun.length, { interval: 5 }).toBe(7 + n)
  }
  expect(begun.map(({ name }) => name)).toContain('single')
})

test('a wrapped retry joins its line when it is due, behind a Worker that has asked for the place', async () => {
  const workers = open()
  const blocker = gate()
  const begun = []
  async function handler(c) {
    begun.push(c.req.path)
    if (begun.length === 1) throw new Error('Once')
    if (c.req.path === '/blocker') await blocker.pass()
    return c.text('done')
  }
  const options = { name: 'job', scope: 'public', grace: 0, maxRunning: 1, retries: 1, backoff: 60_000 }
  const app = new Hono().get('/:name', workers.wrap(options, handler))
  const id = await idOf(app.request('/retried'))
  await expect.poll(async () => (await recordOf(workers, id)).failures).toBe(1)
  await app.request('/blocker')
  await app.request('/asker')
  await expect.poll(() => askersOf(workers, 'job')).toHaveLength(1)

  const { transitions } = coreOf(workers).engine
  await transitions.apply({ record: await recordOf(workers, id), patch: { runAt: Date.now() }, expect: {} })
  await recordOf(workers, id)
  blocker.open()
  await expect.poll(() => begun).toEqual(['/retried', '/blocker', '/asker', '/retried'])
})

/** Pages that go stale after a minute, and share one place. `/blocker` keeps that place until its gate opens. */
function refreshedOneAtATime(workers, scope) {
  const blocker = gate()
  const begun = []
  async function handler(c) {
    begun.push(c.req.path)
    if (c.req.path === '/blocker') await blocker.pass()
    return c.text('done')
  }
  const lifetimes = { ttl: 60_000, staleWhileRevalidate: 60_000 }
  const options = { name: 'job', scope, grace: 0, maxRunning: 1, ...lifetimes }
  const app = new Hono().get('/:name', workers.wrap(options, handler))
  return { app, begun, blocker }
}

test('a request that has asked for the place gets it, though refreshes that had no room stand ahead of it', async () => {
  const workers = open({ concurrency: 8, lease: 3_600_000 })
  const warming = gate()
  const { app, begun, blocker } = refreshedOneAtATime(workers, (c) => c.req.path)
  for (const path of ['/x', '/y']) await app.request(path, patient())
  skipTime(90_000)
  const warm = workers.define('warm', warming.pass)
  for (const n of upTo(6)) warm.schedule(n, everyHour)
  await expect.poll(() => warming.arrivals).toBe(6)

  for (const path of ['/blocker', '/x', '/y']) await app.request(path)
  await expect.poll(async () => (await workers.list({ state: 'queued' })).items).toHaveLength(2)
  await app.request('/asker')
  await expect.poll(() => askersOf(workers, 'job')).toHaveLength(1)
  warming.open()
  await expect.poll(() => askersOf(workers, 'job')).toHaveLength(2)
  blocker.open()
  await expect.poll(() => begun.slice(2)).toEqual(['/blocker', '/asker', '/x', '/y'])
})

test.each(['start', 'wait'])(
  '.%s() makes a new run if the one it joins is abandoned just then',
  async (call) => {
    const workers = open({ abandonAfter: 60_000, grace: 0 })
    const job = workers.define('job', (_, { id }) => (id === left ? gate().pass() : 'done'))
    let left: string
    workers.on('started', ({ id }) => {
      left ??= id
    })
    await new Hono().get('/', job.page()).request('/')
    await expect.poll(() => left).toBeDefined()

    const { transitions } = coreOf(workers).engine
    vi.spyOn(transitions, 'want').mockImplementationOnce(async (...args) => {
      await workers.reset(left)
      return transitions.want(...args)
    })
    await job[call]()
    await expect.poll(async () => (await job.get())?.result).toBe('done')
  },
)

test('a handler that has waited stays exempt from abandonAfter after a deploy', async () => {
  const shared = storage()
  const afterWait = gate()
  const [before, after] = upTo(2).map(() => {
    const workers = open(shared)
    const options = { name: 'job', scope: 'public', grace: 0, abandonAfter: 60_000 }
    const handler = async (c) => c.text((await c.var.job.waitFor('answer')) + (await afterWait.pass()))
    return { workers, app: new Hono().get('/', workers.wrap(options, handler)) }
  })
  const id = await idOf(before.app.request('/'))
  await waitingFor(before.workers, id, 'answer')
  await before.workers.close()
  await after.workers.send(id, 'answer', 'yes')
  await after.app.request('/')
  await afterWait.reached
  expect(isAbandonable(await recordOf(after.workers, id))).toBe(false)
})

test('what a background job has left running waits as anyone does, once the job has ended', async () => {
  const workers = open()
  const [later, work] = [gate(), gate()]
  const child = workers.define('child', work.pass)
  const parent = workers.define('parent', () => void later.pass().then(() => child.wait()))
  // With no job running, the runner keeps no async context.
  await workers.define('other', gate().pass).start()
  parent.schedule(undefined, everyHour)
  await expect.poll(async () => (await parent.get())?.state).toBe('succeeded')
  later.open()
  await work.reached
  expect((await recordOf(workers, (await child.get()).id)).background).toBe(false)
  work.open()
  await child.wait()
})

test('a job that begins again while it waits for another gets its place back first', async () => {
  class Declined extends Error {}
  const shared = storage()
  const [paused, astray, blocker] = upTo(3).map(gate)
  let cards = 0
  function deploy() {
    const workers = open(shared)
    const child = workers.define('child', gate().pass)
    async function pay(name, job) {
      if (name === 'blocker') return blocker.pass()
      const error = await job.step('card', () => Promise.reject(new Declined(`${++cards}`))).catch((e) => e)
      if (!(error instanceof Declined)) return Promise.race([child.wait(), astray.pass()])
      await job.step('invoice', () => {})
      return job.attempt === 1 ? paused.pass() : 'invoice'
    }
    return { workers, job: workers.define('job', pay, { maxRunning: 1 }) }
  }
  const before = deploy()
  await before.job.start('order')
  await paused.reached
  await before.workers.close({ timeout: 0 })
  const { workers, job } = deploy()
  await astray.reached
  await job.start('blocker')
  await blocker.reached

  astray.open()
  await expect.poll(() => askersOf(workers, 'job')).toMatchObject([{ returning: true }])
  expect(cards).toBe(1)
  blocker.open()
  expect([await job.wait('order'), cards]).toEqual(['invoice', 2])
})

test('a refresh that has asked for the place keeps its rank when somebody begins to wait for it', async () => {
  const workers = open({ lease: 3_600_000 })
  const { app, begun, blocker } = refreshedOneAtATime(workers, 'public')
  await app.request('/stale', patient())
  skipTime(90_000)
  await app.request('/blocker')
  await blocker.reached
  await app.request('/stale')
  await expect.poll(() => askersOf(workers, 'job')).toHaveLength(1)
  const [{ id }] = await askersOf(workers, 'job')
  await app.request('/later')

  const { engine, watcher } = coreOf(workers)
  await engine.transitions.want(id, { waiting: true })
  await expect.poll(() => watcher.peek(id).background).toBe(false)
  blocker.open()
  await expect.poll(() => begun.slice(2)).toEqual(['/stale', '/later'])
})
