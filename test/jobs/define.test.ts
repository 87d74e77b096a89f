import { AsyncLocalStorage } from 'node:async_hooks'
import { WorkerError } from 'hono-worker'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { open, skipTime, storage } from '../support/workers.js'

const MINUTE = 60_000

function counter(options, workers = open()) {
  let runs = 0
  return { workers, job: workers.define('count', () => ++runs, options) }
}

test('a Worker goes from queued through running to succeeded', async () => {
  const workers = open()
  const hold = gate()
  const job = workers.define('double', async (n, { progress }) => {
    progress({ total: 2, message: 'Doubling' })
    await hold.pass()
    progress({ done: 2 })
    return n * 2
  })
  expect(await job.get(21)).toBeUndefined()
  const { id, ...started } = await job.start(21)
  expect(started).toEqual({
    name: 'double',
    state: 'queued',
    progress: {},
    attempt: 0,
    tags: [],
    createdAt: expect.any(Date),
  })
  await expect.poll(() => job.get(21)).toMatchObject({ id, state: 'running', progress: { total: 2 } })
  hold.open()
  expect(await job.wait(21)).toBe(42)
  expect(await workers.get(id)).toEqual({
    ...started,
    id,
    state: 'succeeded',
    progress: { done: 2, total: 2, message: 'Doubling' },
    result: 42,
    attempt: 1,
    startedAt: expect.any(Date),
    finishedAt: expect.any(Date),
    expiresAt: expect.any(Date),
  })
})

describe('ttl', () => {
  test('counts from the finish, and the next run has a new id', async () => {
    const hold = gate()
    const job = open().define('slow', () => hold.pass(), { ttl: MINUTE })
    const { id } = await job.start()
    await hold.reached
    skipTime(2 * MINUTE)
    hold.open()
    await job.wait()
    expect((await job.start()).id).toBe(id)
    skipTime(MINUTE)
    expect(await job.get()).toBeUndefined()
    expect((await job.start()).id).not.toBe(id)
  })

  test('of Infinity keeps the result', async () => {
    const { job } = counter({ ttl: Infinity })
    await job.wait()
    skipTime(100 * 365 * 24 * 60 * MINUTE)
    expect(await job.wait()).toBe(1)
  })

  test('of 0 gives a run to all who waited for it, and then runs again', async () => {
    const { job } = counter({ ttl: 0 })
    expect(await Promise.all([job.wait(), job.wait()])).toEqual([1, 1])
    expect(await job.wait()).toBe(2)
  })

  test('is followed by the sweep', async () => {
    const { job, workers } = counter({ ttl: MINUTE })
    await Promise.all(Array.from({ length: 500 }, (_, n) => job.wait(n)))
    await workers.define('kept', () => 1, { ttl: Infinity }).wait()
    skipTime(6 * MINUTE)
    await expect.poll(async () => (await workers.list()).items.map(({ name }) => name)).toEqual(['kept'])
  })
})

test('a failure stands for failureTtl, with its error', async () => {
  let runs = 0
  const job = open().define('broken', () => Promise.reject(new RangeError(`run ${++runs}`)))
  const error = await job.wait().catch((thrown) => thrown)
  expect(error).toBeInstanceOf(WorkerError)
  expect(error).toMatchObject({
    reason: 'failed',
    worker: { error: { name: 'RangeError', message: 'run 1' } },
  })
  await expect(job.wait()).rejects.toThrow('Job "broken" failed: run 1')
  skipTime(MINUTE)
  await expect(job.wait()).rejects.toThrow('run 2')
})

describe('reset', () => {
  test('makes the next call run anew, through any connection', async () => {
    const place = storage()
    const { job } = counter({}, open(place))
    const other = open(place)
    await job.wait()
    expect(await job.reset()).toBe(true)
    expect(await job.reset()).toBe(false)
    expect(await job.wait()).toBe(2)
    expect(await other.reset((await job.get()).id)).toBe(true)
    expect(await job.get()).toBeUndefined()
    expect(await other.reset('unknown')).toBe(false)
  })

  test('of a run that has been superseded leaves the new one alone', async () => {
    const { job, workers } = counter({ ttl: MINUTE })
    const old = await job.start()
    await job.wait()
    skipTime(MINUTE)
    await job.wait()
    await workers.reset(old.id)
    expect([await workers.get(old.id), await job.wait()]).toEqual([undefined, 2])
  })
})

test('list filters, and pages from the newest', async () => {
  const { job, workers } = counter()
  for (let n = 0; n < 5; n++) await job.wait(n)
  await workers.define('later', () => 1).start(undefined, { delay: MINUTE })
  const first = await workers.list({ name: 'count', limit: 3 })
  const second = await workers.list({ name: 'count', limit: 3, cursor: first.cursor })
  expect([...first.items, ...second.items].map(({ result }) => result)).toEqual([5, 4, 3, 2, 1])
  expect(second.cursor).toBeUndefined()
  expect((await workers.list({ state: 'queued' })).items.map(({ name }) => name)).toEqual(['later'])
  await expect(workers.list({ cursor: 'nonsense' })).rejects.toThrow('cursor')
})

describe('concurrency', () => {
  const running = async (workers) =>
    (await workers.list({ state: 'running' })).items.map(({ name }) => name).sort()

  test('bounds the jobs that run at once', async () => {
    const hold = gate()
    let [active, most] = [0, 0]
    const job = open({ concurrency: 3 }).define('work', async () => {
      most = Math.max(most, ++active)
      await hold.pass()
      active--
    })
    const all = Promise.all(Array.from({ length: 30 }, (_, n) => job.wait(n)))
    await expect.poll(() => hold.arrivals).toBe(3)
    hold.open()
    await all
    expect(most).toBe(3)
  })

  test("of a job's own keeps a flood of it from starving the others", async () => {
    const workers = open({ concurrency: 4 })
    const flood = workers.define('flood', () => gate().pass(), { concurrency: 2 })
    await Promise.all(Array.from({ length: 50 }, (_, n) => flood.start(n)))
    expect(await workers.define('other', () => 'served').wait()).toBe('served')
    await expect.poll(() => running(workers)).toEqual(['flood', 'flood'])
  })

  test('is shared between jobs in turn', async () => {
    const workers = open({ concurrency: 1 })
    const hold = gate()
    const order = []
    const [flood, other] = ['flood', 'other'].map((name) =>
      workers.define(name, () => order.push(name) && hold.pass()),
    )
    await Promise.all(Array.from({ length: 20 }, (_, n) => flood.start(n)))
    await other.start()
    hold.open()
    await other.wait()
    expect(order.indexOf('other')).toBeLessThan(3)
  })
})

describe('delay', () => {
  test('holds a Worker back until it is due', async () => {
    const { job } = counter()
    const { createdAt } = await job.start(undefined, { delay: 300 })
    await job.wait()
    expect((await job.get()).startedAt - createdAt).toBeGreaterThanOrEqual(300)
  })

  test('may be months, survives a restart, and can be cancelled', async () => {
    const place = storage()
    const delay = 200 * 24 * 60 * MINUTE
    const first = counter({}, open(place))
    await first.job.start('kept', { delay })
    await first.job.start('dropped', { delay })
    await first.job.wait('due now')
    expect(await first.job.get('kept')).toMatchObject({ state: 'queued' })
    expect(await first.job.cancel('dropped')).toMatchObject({ state: 'cancelled' })
    await first.workers.close()

    skipTime(delay)
    const { job, workers } = counter({}, open(place))
    await expect.poll(() => job.get('kept')).toMatchObject({ state: 'succeeded', result: 1 })
    expect((await workers.list({ state: 'queued' })).items).toEqual([])
  })
})

test('a job does not inherit the async context of the request that started it', async () => {
  const request = new AsyncLocalStorage()
  const job = open().define('peek', () => request.getStore() ?? 'nothing')
  expect(await request.run('ada', () => job.wait())).toBe('nothing')
})
