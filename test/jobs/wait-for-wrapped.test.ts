// A wrapped handler, or a submission, waits in memory.
import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { attemptTime } from '../../src/engine/waits.js'
import { aborted, gate } from '../support/gate.js'
import { idOf, patient, textOf } from '../support/requests.js'
import { orderApp } from '../support/submissions.js'
import { open, storage } from '../support/workers.js'
import { recordOf, waitingFor } from './wait-support.js'

const answer = (job) => job.waitFor('answer')

/** The page at `/:key` is the text that `body(job, key)` gives. */
function site(body = answer, shared = {}, options = {}) {
  const workers = open(shared)
  const handler = async (c) => c.text(await body(c.var.job, c.req.param('key')))
  const wrapped = workers.wrap({ name: 'page', scope: 'public', grace: 0, ...options }, handler)
  const app = new Hono().get('/:key', wrapped)
  const start = (key = 'k') => idOf(app.request(`/${key}`))
  return {
    workers,
    start,
    page: (key = 'k') => textOf(app.request(`/${key}`, patient())),
    waiting: async (key) => waitingFor(workers, await start(key), 'answer'),
  }
}

test('it stays running, and goes on in the same attempt when any process sends', async () => {
  const place = storage()
  const { workers, waiting, page } = site((job) => job.waitFor('answer', { label: 'x'.repeat(500) }), place)
  const { id, state, extras } = await waiting()
  expect([state, extras.wait.label.length]).toEqual(['running', 200])
  const other = open({ ...place, run: false })
  await other.send(id, 'another', 'no')
  await other.send(id, 'answer', 'yes'.repeat(100_000))
  expect((await page()) === 'yes'.repeat(100_000)).toBe(true)
  expect(await recordOf(workers, id)).toMatchObject({ attempt: 1, waiting: false })
})

test('it holds no slot and no place, and takes both back ahead of the queue', async () => {
  const busy = gate()
  const order = []
  async function body(job, key) {
    if (key === 'waits') await answer(job)
    if (key === 'busy') await busy.pass()
    return String(order.push(key))
  }
  const { workers, waiting, start, page } = site(body, { concurrency: 1 }, { maxRunning: 1 })
  const { id } = await waiting('waits')
  await start('busy')
  await busy.reached
  await start('queued')
  const comeBack = vi.spyOn(coreOf(workers).engine.transitions, 'comeBack')
  await workers.send(id, 'answer')
  await expect.poll(() => comeBack.mock.settledResults[0]?.value).toBe('maxRunning')
  expect(order).toEqual([])
  busy.open()
  await page('queued')
  expect(order).toEqual(['busy', 'waits', 'queued'])
})

test('it keeps its place while a step is under way beside the wait', async () => {
  const hold = gate()
  const { workers, start, page } = site(async (job) =>
    String(await Promise.all([answer(job), job.step('slow', hold.pass)])),
  )
  const id = await start()
  await hold.reached
  await sleep(50)
  expect(await recordOf(workers, id)).toMatchObject({ waiting: false })
  hold.open('slow')
  await waitingFor(workers, id, 'answer')
  await workers.send(id, 'answer', 'yes')
  expect(await page()).toBe('yes,slow')
})

test("the job's timeout stands still during a wait, and runs on after it", async () => {
  let caught: string
  async function body(job) {
    caught = await job.waitFor('answer', { timeout: 1200 }).catch((error) => error.message)
    return aborted(job.signal)
  }
  const { workers, start } = site(body, {}, { timeout: 1000 })
  const id = await start()
  await expect.poll(async () => (await workers.get(id)).error?.message).toContain('its timeout of 1000 ms')
  expect(caught).toContain('within 1200 ms')
})

test('the wait is left out of the usual duration', async () => {
  const { workers, waiting, page } = site()
  const record = await waiting()
  expect(attemptTime(record, Date.now() + 3_600_000)).toBe(attemptTime(record, Date.now()))
  await sleep(300)
  await workers.send(record.id, 'answer', 'yes')
  await page()
  const { startedAt, finishedAt } = await workers.get(record.id)
  expect((await coreOf(workers).estimates.of('page')).usual).toBeLessThan(finishedAt - startedAt - 290)
})

test.each(['cancel', 'reset'])('a %s rejects the wait, so catch and finally run', async (action) => {
  const caught = gate()
  const { workers, waiting } = site((job) =>
    answer(job).catch((error) => caught.open([job.abortedBy, error.name])),
  )
  const { id } = await waiting()
  await workers[action](id)
  expect(await caught.pass()).toEqual([action, 'AbortError'])
  expect(await workers.send(id, 'answer')).toBe(false)
})

test('a handler that ends during its wait leaves nothing waiting', async () => {
  const hold = gate()
  const { workers, waiting, page } = site((job) => Promise.race([answer(job), hold.pass()]))
  const { id } = await waiting()
  hold.open('first')
  expect(await page()).toBe('first')
  expect(await recordOf(workers, id)).toMatchObject({ waiting: false })
})

test('a retry finds the value again', async () => {
  const body = async (job) => {
    const value = await answer(job)
    if (job.attempt === 1) throw new Error('Blip')
    return value
  }
  const { workers, waiting, page } = site(body, { retries: 1, backoff: 0 })
  await workers.send((await waiting()).id, 'answer', 'yes')
  expect(await page()).toBe('yes')
})

test.each([{}, { abandonAfter: 60_000 }])(
  'close() releases it at once, and the next request finds what was sent meanwhile (%o)',
  async (options) => {
    const place = storage()
    let orders = 0
    const body = async (job) => `${await job.step('order', () => ++orders)} ${await answer(job)}`
    const old = site(body, place, options)
    const { id, extras } = await old.waiting()
    await old.workers.close({ timeout: 3_600_000 })

    const { workers, page } = site(body, place, options)
    const kept = { state: 'queued', keepUntil: extras.wait.until + 600_000 }
    expect(await waitingFor(workers, id, 'answer')).toMatchObject(kept)
    expect(await workers.send(id, 'answer', 'yes')).toBe(true)
    expect(await recordOf(workers, id)).toMatchObject({ ...kept, waiting: false })
    expect(await page()).toBe('1 yes')
  },
)

test('a wait that begins during close() is released too, and is taken up with its deadline', async () => {
  const place = storage()
  const hold = gate()
  const body = (job) => hold.pass().then(() => answer(job))
  const old = site(body, place)
  const id = await old.start()
  await hold.reached
  const closed = old.workers.close({ timeout: 3_600_000 })
  hold.open()
  await closed

  const { workers, start } = site(body, place)
  const { extras, keepUntil } = await waitingFor(workers, id, 'answer')
  expect(keepUntil).toBe(extras.wait.until + 600_000)
  expect(await start()).toBe(id)
  await expect
    .poll(() => recordOf(workers, id))
    .toMatchObject({ state: 'running', waiting: true, extras: { wait: extras.wait } })
})

async function waitingOrder(shared) {
  const respond = async (c) => {
    c.header('Set-Cookie', 'order=1')
    return c.text(await answer(c.var.job), 201)
  }
  const orders = orderApp({}, { respond, workers: open(shared) })
  orders.finish()
  const worker = await orders.submit()
  await waitingFor(orders.workers, worker.id, 'answer')
  return { ...orders, worker }
}

test('a submission waits, and then gives its response', async () => {
  const { workers, worker, outcome } = await waitingOrder()
  await workers.send(worker.id, 'answer', 'paid')
  const response = await outcome(worker)
  expect([response.status, response.headers.get('set-cookie'), await response.text()]).toEqual([
    201,
    'order=1',
    'paid',
  ])
})

test('a submission that waits fails at close(), at once', async () => {
  const place = storage()
  const { workers, worker } = await waitingOrder(place)
  await workers.close({ timeout: 3_600_000 })
  const next = open(place)
  expect(await next.get(worker.id)).toMatchObject({ state: 'failed', error: { name: 'InterruptedError' } })
  expect(await next.send(worker.id, 'answer')).toBe(false)
})
