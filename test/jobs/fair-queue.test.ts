import { Hono } from 'hono'
import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { idOf, patient, statusOf } from '../support/requests.js'
import { open, storage } from '../support/workers.js'

const upTo = (count) => Array.from({ length: count }, (_, n) => n)

/** Work that stops at a gate of its own. `begun` has the names in order, and `most` how many were ever at work. */
function turnstile() {
  const gates = new Map()
  const self = {
    begun: [],
    working: new Set(),
    most: 0,
    gate: (name) => gates.get(name) ?? gates.set(name, gate()).get(name),
    async work(name) {
      self.begun.push(name)
      self.most = Math.max(self.most, self.working.add(name).size)
      await self.gate(name).pass()
      self.working.delete(name)
    },
    have: (count) => expect.poll(() => self.begun.length, { interval: 5 }).toBe(count),
    /** Lets the work through one at a time, until this many have begun and ended. */
    async drain(count) {
      for (let n = 0; n < count; n++) {
        await expect.poll(() => self.begun.length, { interval: 5 }).toBeGreaterThan(n)
        self.gate(self.begun[n]).open()
      }
    },
  }
  return self
}

/** Each gives a function that starts a Worker by a name whose first letter is its scope. */
const KINDS = {
  defined(workers, work, options) {
    const job = workers.define('job', work, options)
    return async (name) => (await job.start(name, { scope: name[0] })).id
  },
  wrapped(workers, work, options) {
    const scope = (c) => c.req.param('name')[0]
    const handler = async (c) => c.json((await work(c.req.param('name'), c.var.job)) ?? null)
    const app = new Hono().get('/:name', workers.wrap({ name: 'job', scope, grace: 0, ...options }, handler))
    return (name) => idOf(app.request(`/${name}`))
  },
}

describe.each(Object.entries(KINDS))('a %s job', (_, starter) => {
  test("lets one scope's single Worker past another's backlog, and keeps the order within a scope", async () => {
    const line = turnstile()
    const start = starter(open({ concurrency: 1 }), line.work)
    const backlog = upTo(20).map((n) => `a${n}`)
    for (const name of [...backlog, 'b']) await start(name)
    await line.drain(21)
    expect(line.begun.indexOf('b')).toBeLessThanOrEqual(3)
    expect(line.begun.filter((name) => name !== 'b')).toEqual(backlog)
  })

  test('keeps to maxRunning across processes, and gives the scope in another process its turn', async () => {
    const shared = storage()
    const line = turnstile()
    const [here, there] = upTo(2).map(() => starter(open(shared), line.work, { maxRunning: 1 }))
    for (const n of upTo(12)) await here(`a${n}`)
    await there('b')
    await line.drain(13)
    expect(line.most).toBe(1)
    expect(line.begun.indexOf('b')).toBeLessThanOrEqual(4)
  })

  test('runs other scopes while one is at maxRunningPerScope', async () => {
    const line = turnstile()
    const start = starter(open(), line.work, { maxRunningPerScope: 2 })
    for (const name of ['a0', 'a1', 'a2', 'a3', 'b0']) await start(name)
    await line.have(3)
    expect(line.begun.toSorted()).toEqual(['a0', 'a1', 'b0'])
    line.gate('a1').open()
    await line.have(4)
    expect([...line.working].sort()).toEqual(['a0', 'a2', 'b0'])
  })

  test('frees a place when its Worker is cancelled or reset from another process, or its runner closes', async () => {
    const shared = storage()
    const line = turnstile()
    const [first, admin] = [open(shared), open({ ...shared, run: false })]
    const start = starter(first, line.work, { maxRunning: 1 })
    const ids = [await start('a0'), await start('a1'), await start('a2')]
    await line.have(1)
    await admin.cancel(ids[0])
    await line.have(2)
    await admin.reset(ids[1])
    await line.have(3)
    await starter(open(shared), line.work, { maxRunning: 1 })('b')
    await first.close({ timeout: 0 })
    line.gate('a2').open()
    await line.gate('b').reached
  })

  test('begins no more than its rate in any span, across processes, and retries count', async () => {
    const shared = storage()
    const options = { rate: { limit: 3, per: 300 }, retries: 1, backoff: 0 }
    const starts = []
    const [here, there] = upTo(2).map(() => {
      const workers = open(shared)
      workers.on('started', ({ startedAt }) => starts.push(Number(startedAt)))
      const failOnce = (_, job) => (job.attempt === 1 ? Promise.reject(new Error('Once')) : 'done')
      return starter(workers, failOnce, options)
    })
    await Promise.all(upTo(5).map((n) => (n % 2 ? here : there)(`a${n}`)))
    await expect.poll(() => starts.length).toBe(10)
    starts.sort((a, b) => a - b)
    // A start is stamped by its process, and logged a moment later by the database.
    for (const [n, time] of starts.slice(3).entries()) expect(time - starts[n]).toBeGreaterThan(150)
    expect(starts[9] - starts[0]).toBeGreaterThan(750)
  })

  test('gives up its place while it waits for a job, and gets it back ahead of queued Workers', async () => {
    const shared = storage()
    const line = turnstile()
    const workers = open(shared)
    const child = workers.define('child', () => line.gate('child').pass())
    async function work(name) {
      if (name === 'a0') await child.wait()
      await line.work(name)
    }
    const start = starter(workers, work, { maxRunning: 1 })
    await start('a0')
    await line.gate('child').reached
    await start('a1')
    await line.have(1)
    await starter(open(shared), work, { maxRunning: 1 })('b')
    await start('a2')
    line.gate('child').open()
    const askers = async () => (await coreOf(workers).engine.queries.places('job')).askers
    await expect.poll(askers).toContainEqual(expect.objectContaining({ returning: true }))
    await line.drain(4)
    expect([line.begun.slice(0, 2), line.most]).toEqual([['a1', 'a0'], 1])
  })
})

test('a job that waits for others of its own under a cap does not deadlock, and keeps to the cap', async () => {
  const shared = storage()
  let working = 0
  let most = 0
  async function work() {
    most = Math.max(most, ++working)
    await new Promise(setImmediate)
    working--
  }
  const [fibonacci] = upTo(2).map(() => {
    async function add(n) {
      await work()
      if (n < 2) return n
      const [a, b] = await Promise.all([job.wait(n - 1), job.wait(n - 2)])
      await work()
      return a + b
    }
    const job = open(shared).define('fibonacci', add, { maxRunning: 1, maxRunningPerScope: 1 })
    return job
  })
  expect([await fibonacci.wait(8), most]).toEqual([21, 1])
})

test('limits.queued refuses a scope with a backlog, and never one that has nothing queued', async () => {
  const job = open({ run: false, limits: { queued: 2 } }).define('job', () => {})
  for (const n of upTo(2)) await job.start(n, { scope: 'a' })
  await expect(job.start(2, { scope: 'a' })).rejects.toMatchObject({ limit: 'queued' })
  await job.start(0, { scope: 'b' })
  await expect(job.start(1, { scope: 'b' })).rejects.toMatchObject({ limit: 'queued' })
})

describe('work that nobody waits for', () => {
  const everyHour = { every: 3_600_000 }

  test('leaves a quarter of the slots to a visitor, and all of it runs in the end', async () => {
    const line = turnstile()
    const workers = open({ concurrency: 4 })
    const warming = workers.define('warming', line.work)
    for (const n of upTo(6)) warming.schedule(n, everyHour)
    await expect.poll(async () => (await workers.list()).items.length).toBe(6)
    await line.have(3)
    const page = workers.wrap({ name: 'page', scope: 'public' }, (c) => c.text('real'))
    expect(await statusOf(new Hono().get('/', page).request('/', patient()))).toBe(200)
    await line.drain(6)
    expect(line.most).toBe(3)
  })

  test('takes every slot of a process that has fewer than four', async () => {
    const line = turnstile()
    const warming = open({ concurrency: 3 }).define('warming', line.work)
    for (const n of upTo(4)) warming.schedule(n, everyHour)
    await line.have(3)
  })

  test('passes that on to what it waits for, until somebody in another process waits for it', async () => {
    const shared = storage()
    const line = turnstile()
    const workers = open({ ...shared, concurrency: 4 })
    const child = workers.define('child', line.work)
    workers
      .define('parent', () => Promise.all(upTo(4).map((n) => child.wait(n))))
      .schedule(undefined, everyHour)
    await line.have(3)
    expect(await workers.define('other', () => 'ran').wait()).toBe('ran')
    expect(line.begun).toHaveLength(3)

    const waiting = open({ ...shared, run: false })
      .define('parent', () => {})
      .wait()
    await line.have(4)
    await line.drain(4)
    expect(await waiting).toHaveLength(4)
  })

  test('is not starved by a flood of other work in its own job', async () => {
    const line = turnstile()
    const job = open({ concurrency: 1 }).define('job', line.work)
    for (const n of upTo(12)) await job.start(n)
    job.schedule('scheduled', everyHour)
    await expect.poll(() => job.get('scheduled')).toBeDefined()
    await line.drain(13)
    expect(line.begun.indexOf('scheduled')).toBeLessThanOrEqual(3)
  })
})

test('abandonAfter spares what .start(), .wait(), a schedule or a waitFor has asked for too', async () => {
  const workers = open({ abandonAfter: 60_000, grace: 0 })
  const line = turnstile()
  const reasons = []
  const job = workers.define('job', (name, job) => {
    job.signal.addEventListener('abort', () => reasons.push([name, job.abortedBy]))
    return name === 'webhook' ? job.waitFor('answer') : line.work(name)
  })
  const app = new Hono().get('/:name', job.page({ input: (c) => c.req.param('name') }))
  const ids = {}
  for (const name of ['left', 'started', 'waited', 'scheduled', 'webhook'])
    ids[name] = await idOf(app.request(`/${name}`))
  await line.have(4)
  await job.start('started')
  const waiting = job.wait('waited')
  job.schedule('scheduled', { every: 3_600_000 })
  const { records } = coreOf(workers).engine
  for (const name of ['waited', 'scheduled', 'webhook'])
    await expect.poll(async () => (await records.get(ids[name])).keepUntil).toBeGreaterThan(Date.now() + 1e9)

  // The database's clock has to pass the time too, so the time is brought forward.
  const left = await records.get(ids.left)
  await coreOf(workers).engine.transitions.apply({
    record: left,
    patch: { keepUntil: Date.now() },
    expect: {},
  })
  await expect.poll(() => reasons).toContainEqual(['left', 'reset'])
  expect((await records.get(ids.started)).keepUntil).toBeGreaterThan(Date.now() + 1e9)
  expect((await workers.list()).items).toHaveLength(4)
  line.gate('waited').open()
  await waiting
})

test.each([
  [{ maxRunning: 0 }, /"maxRunning" must be a whole number, 1 or more/],
  [{ maxRunningPerScope: 1.5 }, /"maxRunningPerScope" must be a whole number/],
  [{ rate: 5 }, /"rate" must be \{ limit, per \}/],
  [{ rate: { limit: 5 } }, /"rate" must be/],
  [{ rate: { limit: 5, per: 1000, burst: 2 } }, /"rate" must be/],
  [{ abandonAfter: 10 }, /"abandonAfter" must be a number of milliseconds, 1000 or more/],
])('%j is refused', (options, message) => {
  expect(() => open().define('job', () => {}, options)).toThrow(message)
})
