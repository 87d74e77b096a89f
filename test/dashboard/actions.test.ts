import { expect, test } from 'vitest'
import { aborted, gate } from '../support/gate.js'
import { json, orderApp } from '../support/submissions.js'
import { open, recordingLogger, storage } from '../support/workers.js'
import { admin, endless, failing, idsIn, pageOf, reaches } from './support.js'

/** Posts an action from a page, and follows the answer. */
async function act(site, action, { id }, from = pageOf({ id })) {
  const answer = await site.post(`${from}&action=${action}&target=${id}`)
  expect(answer.status).toBe(303)
  const location = answer.headers.get('location')
  return { location, notice: await site.text(location, 'notice') }
}

test('Cancel stops a job in another process, leads back to the list, and is logged', async () => {
  const shared = storage()
  const logger = recordingLogger()
  const site = admin({ workers: open({ ...shared, logger }) })
  const stopped = gate()
  const job = open(shared).define('job', (_, { signal }) => aborted(signal).catch(stopped.pass))
  const worker = await job.start()
  await reaches(site.workers, worker, 'running')

  expect(await act(site, 'cancel', worker, '?view=workers&name=job&state=running')).toEqual({
    location: '?view=workers&name=job&state=running&notice=cancelled',
    notice: 'The Worker is cancelled.',
  })
  await stopped.reached
  expect(logger.lines).toContainEqual(
    expect.objectContaining({ level: 'info', action: 'cancel', id: worker.id }),
  )
})

test('Retry starts one new run, though this process does not define the job', async () => {
  const shared = storage()
  const site = admin({ workers: open(shared) })
  let runs = 0
  const job = open(shared).define('job', (n) => (++runs === 1 ? failing() : n * 2))
  const failed = await job.start(21, { scope: 'user' })
  await reaches(site.workers, failed, 'failed')

  const first = await act(site, 'retry', failed)
  expect(first.notice).toBe('A new run has been queued.')
  expect(await job.wait(21, { scope: 'user' })).toBe(42)
  expect(await site.text(first.location, 'result')).toContain('42')
  expect((await act(site, 'retry', failed)).notice).toContain('already is a newer run')
  expect(await site.text(pageOf(failed))).toContain('There is a newer run')
  expect(runs).toBe(2)
})

test('Retry of a wrapped handler says that it waits for a request, and the next one runs it', async () => {
  const workers = open()
  let runs = 0
  const handler = workers.wrap({ name: 'page', scope: 'public' }, (c) =>
    ++runs === 1 ? failing() : c.text('ok'),
  )
  const site = admin({ workers, before: (app) => app.get('/page', handler) })
  const visit = () => site.app.request('/page', { headers: { Prefer: 'wait=20' } })
  expect((await visit()).status).toBe(500)

  const { location } = await act(site, 'retry', (await workers.list()).items[0])
  expect(await site.text(location, 'progress')).toContain('only once its page has been requested')
  expect(await (await visit()).text()).toBe('ok')
  expect(await site.text(location, 'result')).toContain('HTTP 200')
})

test('a queued submission is not said to wait for a request', async () => {
  const order = orderApp({}, { workers: open({ concurrency: 1 }) })
  await order.submit(json(1))
  await order.began()
  const progress = await admin({ workers: order.workers }).text(
    pageOf(await order.submit(json(2))),
    'progress',
  )
  expect(progress).toContain('Waiting to start')
  expect(progress).not.toContain('requested')
  order.finish()
})

test('Retry keeps to the limits, and names the one that refused', async () => {
  const site = admin()
  const job = site.workers.define('job', endless, { maxActivePerScope: 1 })
  const cancelled = await job.start(1, { scope: 'user' })
  await site.workers.cancel(cancelled.id)
  await job.start(2, { scope: 'user' })
  const answer = await site.post(`?action=retry&target=${cancelled.id}`)
  expect(answer.status).toBe(429)
  expect(await answer.text()).toContain('has reached maxActivePerScope (1)')
})

test('Reset forgets a result, so that the job runs anew', async () => {
  const site = admin()
  let runs = 0
  const job = site.workers.define('job', () => ++runs)
  await job.wait()
  const worker = await job.get()
  expect((await act(site, 'reset', worker)).location).toBe('?view=workers&notice=reset')
  expect((await site.get(pageOf(worker))).status).toBe(404)
  expect(await job.wait()).toBe(2)
})

test('an action that comes too late says so, and changes nothing', async () => {
  const site = admin()
  const job = site.workers.define('job', () => 1)
  await job.wait()
  const worker = await job.get()
  expect((await act(site, 'cancel', worker)).notice).toContain('had already finished')
  expect((await act(site, 'retry', worker)).notice).toContain('Only a failed or cancelled Worker')
  for (const action of ['cancel', 'retry', 'reset']) {
    expect((await act(site, action, { id: 'unknown' })).notice).toContain('no longer stored')
  }
  for (const query of ['', '?action=reset', `?action=drop&target=${worker.id}`]) {
    expect((await site.post(query)).status).toBe(400)
  }
  expect((await site.workers.list()).items).toEqual([worker])
})

test('the list filters by tag, and retries or resets all that it matches, on every page', async () => {
  const site = admin()
  let broken = true
  const job = site.workers.define('job', (n) => (broken ? failing() : n), {
    tags: (n) => [n < 30 ? '<b>&' : 'other'],
  })
  await Promise.allSettled(Array.from({ length: 33 }, (_, n) => job.wait(n)))
  const count = async (filter) => (await site.workers.list(filter)).items.length
  const tagged = '?view=workers&tag=%3Cb%3E%26'
  const markup = await site.html(`${tagged}&state=failed`)
  expect([
    idsIn(markup).length,
    markup.includes('<b>'),
    idsIn(await site.html('?view=workers&tag=other')).length,
  ]).toEqual([25, false, 3])
  expect(markup).toContain('every failed Worker with the tag “&lt;b&gt;&amp;”')

  broken = false
  for (const _ of ['once', 'again']) await site.post(`${tagged}&state=failed&action=retry-all`)
  await expect.poll(() => count({ state: 'succeeded', tag: '<b>&' })).toBe(30)
  // The failed runs go, and the runs that replaced them stay.
  await site.post(`${tagged}&state=failed&action=reset-all`)
  expect([await count({ state: 'succeeded' }), await count({ state: 'failed' })]).toEqual([30, 3])
  const answer = await site.post(`${tagged}&action=reset-all`)
  expect(await site.text(answer.headers.get('location'), 'notice')).toContain('have been reset')

  const refused = [
    site.post('?view=workers&action=reset-all'),
    site.post('?name=job&action=retry-all'),
    site.post('?name=job&action=reset-all', {}),
  ]
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([400, 400, 403])
  expect([await count({}), await count({ tag: 'other' })]).toEqual([3, 3])
})
