import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { waitingFor } from '../jobs/wait-support.js'
import { idOf } from '../support/requests.js'
import { open, skipTime, storage } from '../support/workers.js'
import { admin, endless, pageOf, reaches } from './support.js'

/** The dashboard's process defines no job. */
function apart() {
  const shared = { ...storage(), lease: 3_600_000 }
  return { ...admin({ workers: open(shared) }), runner: open(shared) }
}

test.each([
  [{ maxRunning: 1 }, 'maxRunning : 1'],
  [{ maxRunningPerScope: 1 }, 'maxRunningPerScope : 1'],
  [{ rate: { limit: 1, per: 600_000 } }, 'rate : 1 in 10 min'],
])('a queue and its Workers say that they wait for %j', async (options, setting) => {
  const { runner, text } = apart()
  const job = runner.define('capped', endless, options)
  runner.define('free', endless)
  await reaches(runner, await job.start(1, { scope: 'ada' }), 'running')
  expect(await text('', 'blocked')).toBe('')

  const held = await job.start(2, { scope: 'ada' })
  await expect.poll(() => text('', 'blocked')).toContain('waiting for a cap: capped')
  expect(await text('?view=workers', 'blocked')).toContain(setting)
  expect(await text('?name=free', 'blocked')).toBe('')
  expect(await text(pageOf(held), 'progress')).toContain(`held back by ${setting}`)
})

test('a suspended Worker shows what it waits for and since when, and no time to start', async () => {
  const { runner, text } = apart()
  const job = runner.define('video', async (_, job) => {
    await job.step('order', () => 1)
    return job.waitFor('<rendered>', { label: 'Rendering' })
  })
  const worker = await job.start(1)
  await expect.poll(() => text('', 'count-queued')).toBe('Queued 1 1 waiting for a value')
  await runner.send(worker.id, 'early', { frames: 240 })
  skipTime(300_000)

  expect(await text('?view=workers', `worker-${worker.id}`)).toContain(
    'Waiting for “<rendered>” since 5 min ago',
  )
  expect(await text(pageOf(worker), 'progress')).toBe(
    'Progress Waiting for “<rendered>” since 5 min ago Rendering',
  )
  expect(await text(pageOf(worker), 'facts')).toContain('Times out in 24 h')
  expect(await text(pageOf(worker))).not.toMatch(/Due|Starts|starts|in the queue/)
  expect(await text(pageOf(worker), 'steps')).toMatch(/^Steps 1 stored 1\. order [^.]*$/)
  expect(await text(pageOf(worker), 'sent')).toMatch(/^Sent values early .*frames: 240/)

  await runner.send(worker.id, '<rendered>', 'done')
  await reaches(runner, worker, 'succeeded')
  expect(await text('?view=workers', `worker-${worker.id}`)).not.toContain('attempts')
  expect(await text(pageOf(worker), 'attempts')).toMatch(/Attempt 1 Suspended .* Attempt 2 Succeeded/)
})

test("a handler that waits in memory shows its meta, and is no part of its runner's load or its run time", async () => {
  const { runner, text } = apart()
  const options = { name: 'approval', scope: 'public', grace: 0, meta: () => ({ title: '<b>May</b>' }) }
  const handler = async (c) => c.text(await c.var.job.waitFor('approved'))
  const id = await idOf(new Hono().get('/', runner.wrap(options, handler)).request('/'))
  await expect.poll(() => text('?view=runners')).toContain('0 of 16 running, 1 waiting')
  skipTime(300_000)
  expect(await text(pageOf({ id }), 'progress')).toBe('Progress Waiting for “approved” since 5 min ago')
  expect(await text(pageOf({ id }), 'facts')).toMatch(/Run time [\d.]+ m?s /)
  expect(await text(pageOf({ id }), 'meta')).toContain("{ title: '<b>May</b>' }")
})

test('sent values are not counted as steps when there are too many to read', async () => {
  const { runner, text } = apart()
  const job = runner.define('job', async (_, job) => {
    for (let n = 0; n < 60; n++) await runner.send(job.id, `value ${n}`, n)
    await job.step('only', () => 1)
  })
  await job.wait()
  expect(await text(pageOf(await job.get()), 'steps')).toMatch(/^Steps The last 1 only /)
})

test('no number of waits counts as a further try', async () => {
  const { runner, text } = apart()
  async function body(_, job) {
    for (let n = 0; n < 22; n++) await job.waitFor(`part ${n}`)
    if (job.attempt === 23) throw new Error('Once')
  }
  const job = runner.define('job', body, { retries: 1, backoff: 0 })
  const { id } = await job.start()
  for (let n = 0; n < 22; n++) {
    await waitingFor(runner, id, `part ${n}`)
    await runner.send(id, `part ${n}`)
  }
  await job.wait()
  expect(await text('?view=workers', `worker-${id}`)).toContain('After 2 attempts')
})
