import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { NonRetryableError } from 'hono-worker'
import { describe, expect, test, vi } from 'vitest'
import { aborted, gate } from '../support/gate.js'
import { idOf, patient, textOf } from '../support/requests.js'
import { open, storage } from '../support/workers.js'

test('jobs that wait for others do not deadlock on one slot, and work one at a time', async () => {
  const workers = open({ concurrency: 1 })
  let working = 0
  let most = 0
  async function work() {
    most = Math.max(most, ++working)
    await new Promise(setImmediate)
    working--
  }
  const fibonacci = workers.define('fibonacci', async (n) => {
    await work()
    if (n < 2) return n
    const [a, b] = await Promise.all([fibonacci.wait(n - 1), fibonacci.wait(n - 2)])
    await work()
    return a + b
  })
  expect(await Promise.all([fibonacci.wait(12), fibonacci.wait(9)])).toEqual([144, 34])
  expect(most).toBe(1)
})

test("a job's own concurrency does not deadlock it, nor does waiting inside a step", async () => {
  const work = async (n, job) => (n === 0 ? 0 : 1 + (await job.step('below', () => depth.wait(n - 1))))
  const depth = open().define('depth', work, { concurrency: 1 })
  expect(await depth.wait(5)).toBe(5)
})

test('a wrapped handler may wait for a job on the only slot', async () => {
  const workers = open({ concurrency: 1 })
  const child = workers.define('child', () => 'from the child')
  const handler = workers.wrap({ name: 'page', scope: 'public' }, async (c) => c.text(await child.wait()))
  const answer = await new Hono().get('/', handler).request('/', { headers: { Prefer: 'wait=25' } })
  expect(await answer.text()).toBe('from the child')
})

test('a job may start another and not wait', async () => {
  const workers = open({ concurrency: 1 })
  const child = workers.define('child', () => 'ran')
  const id = await workers.define('parent', async () => (await child.start()).id).wait()
  await expect.poll(() => workers.get(id)).toMatchObject({ result: 'ran' })
})

test('a job may wait for one that another process runs', async () => {
  const shared = storage()
  const double = open({ ...shared, run: false }).define('double', () => 'run in the wrong place')
  open(shared).define('double', (n) => n * 2)
  expect(
    await open(shared)
      .define('parent', (n) => double.wait(n))
      .wait(21),
  ).toBe(42)
})

test("the other job's failure is thrown in the one that waits", async () => {
  const workers = open({ concurrency: 1 })
  const child = workers.define('child', () => Promise.reject(new Error('Broken')))
  const parent = workers.define('parent', () => child.wait())
  await expect(parent.wait()).rejects.toThrow('Job "parent" failed: Job "child" failed: Broken')
})

test('cancelling a job ends its wait, leaves the other running, and loses no slot', async () => {
  const workers = open({ concurrency: 1 })
  const hold = gate()
  const child = workers.define('child', hold.pass)
  let waiting
  const parent = workers.define('parent', () => {
    waiting = child.wait()
    return waiting
  })
  await parent.start()
  await hold.reached
  await parent.cancel()
  await expect(waiting).rejects.toThrow('The Worker was cancelled')
  hold.open('done')
  expect([await child.wait(), await child.wait('next')]).toEqual(['done', 'done'])
})

test('a job that is back from waiting goes before new ones', async () => {
  const shared = storage()
  const [childEnd, blockerEnd] = [gate(), gate()]
  open(shared).define('child', childEnd.pass)
  await open({ ...shared, run: false })
    .define('child', () => {})
    .start()
  await childEnd.reached

  // The child runs elsewhere, so the one slot here is free for the blocker while the parent waits.
  const workers = open({ ...shared, concurrency: 1 })
  const child = workers.define('child', () => 'run in the wrong place')
  const order = []
  const parent = workers.define('parent', async (name) => {
    if (name === 'waiting') await child.wait()
    if (name === 'blocker') await blockerEnd.pass()
    order.push(name)
  })
  for (const name of ['waiting', 'blocker', 'a', 'b', 'c']) await parent.start(name)
  await blockerEnd.reached
  childEnd.open()
  await child.wait()
  blockerEnd.open()
  await parent.wait('c')
  expect(order).toEqual(['blocker', 'waiting', 'a', 'b', 'c'])
})

test('a job that waits for itself fails at once', async () => {
  const job = open().define('job', () => job.wait(), { retries: 3 })
  await expect(job.wait()).rejects.toThrow('waits for its own Worker')
})

test('a signal ends the wait, not the job', async () => {
  const began = gate()
  const job = open().define('job', (_, { signal }) => Promise.all([began.pass(), aborted(signal)]))
  const controller = new AbortController()
  const waiting = job.wait(undefined, { signal: controller.signal })
  await began.reached
  controller.abort(new Error('Gave up'))
  await expect(waiting).rejects.toThrow('Gave up')
  expect(await job.get()).toMatchObject({ state: 'running' })
})

describe('a child that has failed', () => {
  const failingOnce = (error = new Error('Busy')) =>
    vi.fn().mockRejectedValueOnce(error).mockResolvedValue('done')

  /** Fails the page once, presses Retry, and gives the page. */
  async function afterRetryButton(app) {
    const id = await idOf(app.request('/', patient()))
    return textOf(app.request('/', patient({ 'Hono-Worker': `retry.${id}` })))
  }

  test.each([
    ['the waiting job', (workers, child) => workers.define('parent', () => child.wait(), { retries: 1 })],
    [
      'its step',
      (workers, child) =>
        workers.define('parent', (_, job) => job.step('s', () => child.wait(), { retries: 1 })),
    ],
    [
      'an ancestor',
      (workers, child) => {
        const parent = workers.define('parent', () => child.wait())
        return workers.define('grandparent', () => parent.wait(), { retries: 1 })
      },
    ],
  ])('runs again at a retry of %s', async (_, top) => {
    const workers = open({ backoff: 0 })
    const work = failingOnce()
    expect(await top(workers, workers.define('child', work)).wait()).toBe('done')
    expect(work).toHaveBeenCalledTimes(2)
  })

  test('with a NonRetryableError is spared by retries, but not by the Retry button of a page or a handler', async () => {
    for (const kind of ['defined', 'wrapped']) {
      const workers = open({ backoff: 0 })
      const work = failingOnce(new NonRetryableError('No such customer'))
      const child = workers.define('child', work)
      const parent = workers.define('parent', () => child.wait(), { retries: 2 })
      const app =
        kind === 'defined'
          ? new Hono().get('/', parent.page(), (c) => c.text(c.var.result))
          : new Hono().get(
              '/',
              workers.wrap({ name: 'page', scope: 'public' }, async (c) => c.text(await parent.wait())),
            )
      expect(await afterRetryButton(app)).toBe('done')
      expect(work).toHaveBeenCalledTimes(2)
    }
  })

  test('is called once by many first attempts, and once more by each retry however often that waits', async () => {
    const workers = open({ backoff: 5 })
    const work = vi.fn(() => sleep(2).then(() => Promise.reject(new Error('Down'))))
    const child = workers.define('child', work)
    const twice = () => child.wait().catch(() => child.wait())
    const parent = workers.define('parent', twice)
    for (let n = 0; n < 5; n++) await expect(parent.wait(n)).rejects.toThrow('Down')
    expect(work).toHaveBeenCalledOnce()
    await expect(workers.define('patient', twice, { retries: 1 }).wait()).rejects.toThrow('Down')
    expect(work).toHaveBeenCalledTimes(2)
  })
})
