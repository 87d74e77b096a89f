import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { aborted } from '../support/gate.js'
import { measured } from '../support/metrics.js'
import { idOf, patient } from '../support/requests.js'
import { open, skipTime, storage } from '../support/workers.js'

test('a scrape says which cap a queue waits for, in any process', async () => {
  const shared = storage()
  const { scrape } = measured(shared)
  const caps = { maxRunning: 1, rate: { limit: 100, per: 1000 } }
  const job = open(shared).define('job', (_, job) => aborted(job.signal), caps)
  const blocked = (maxRunning) => ({
    'blocked{name="job",cap="maxRunning"}': maxRunning,
    'blocked{name="job",cap="rate"}': 0,
  })
  for (const n of [1, 2]) await job.start(n)
  await expect.poll(scrape).toMatchObject({ ...blocked(1), 'queued{name="job"}': 1 })
  await job.reset(2)
  await job.reset(1)
  expect(await scrape()).toMatchObject(blocked(0))
})

test('a wait is no queue depth, no time in the queue, no run time and no retry', async () => {
  const { workers, scrape } = measured({ lease: 3_600_000 })
  const job = workers.define('defined', (_, job) => job.waitFor('answer'))
  const handler = async (c) => c.text(await c.var.job.waitFor('answer'))
  const app = new Hono().get('/', workers.wrap({ name: 'wrapped', scope: 'public', grace: 0 }, handler))
  const ids = [(await job.start()).id, await idOf(app.request('/'))]
  await expect.poll(scrape).toMatchObject({ 'queued{name="defined"}': 0, 'waiting{name="defined"}': 1 })
  const page = async () => (await app.request('/', { headers: { Accept: 'text/html' } })).text()
  await expect.poll(page).toContain('Waiting for a reply')

  skipTime(600_000)
  for (const id of ids) await workers.send(id, 'answer', 'yes')
  await Promise.all([job.wait(), app.request('/', patient())])
  await expect
    .poll(scrape)
    .toMatchObject({ 'run_seconds_count{name="defined"}': 1, 'run_seconds_count{name="wrapped"}': 1 })
  const samples = await scrape()
  for (const name of ['defined', 'wrapped']) {
    expect(samples[`wait_seconds_sum{name="${name}"}`]).toBeLessThan(100)
    expect(samples[`run_seconds_sum{name="${name}"}`]).toBeLessThan(100)
    expect([samples[`waiting{name="${name}"}`], samples[`retries_total{name="${name}"}`]]).toEqual([0, 0])
  }
})
