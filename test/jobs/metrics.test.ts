import { spawnSync } from 'node:child_process'
import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Hono } from 'hono'
import { metrics } from 'hono-worker/metrics'
import { AggregatorRegistry, register } from 'prom-client'
import { expect, onTestFinished, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { aborted, gate } from '../support/gate.js'
import { measured } from '../support/metrics.js'
import { json, orderApp } from '../support/submissions.js'
import { open, recordingLogger, skipTime, storage, tempFolder } from '../support/workers.js'

const endless = (_input, job) => aborted(job.signal)

test('queue depth covers every process, and falls to zero rather than vanishing', async () => {
  const shared = storage()
  const { scrape } = measured(shared)
  const job = open(shared).define('job', endless, { concurrency: 1 })
  for (const n of [1, 2, 3]) await job.start(n)
  await expect
    .poll(scrape)
    .toMatchObject({ 'queued{name="job"}': 2, 'running{name="job"}': 1, storage_up: 1 })
  for (const n of [3, 2, 1]) await job.reset(n)
  expect(await scrape()).toMatchObject({ 'queued{name="job"}': 0, 'running{name="job"}': 0 })
})

test('outcomes start at zero, and are counted once, in the process that caused them', async () => {
  const shared = storage()
  const { workers, scrape } = measured(shared)
  const other = measured(shared)
  const job = workers.define('job', (ok) => ok || Promise.reject(new Error('No')), { retries: 2, backoff: 0 })
  const totals = (succeeded, failed, cancelled, retries, attempts) => ({
    'succeeded_total{name="job"}': succeeded,
    'failed_total{name="job"}': failed,
    'cancelled_total{name="job"}': cancelled,
    'retries_total{name="job"}': retries,
    'wait_seconds_count{name="job"}': attempts,
    'run_seconds_count{name="job"}': attempts,
  })
  expect(await scrape()).toMatchObject(totals(0, 0, 0, 0, 0))

  await Promise.all([job.wait(1), job.wait(1), job.wait(2), job.wait(0).catch(String)])
  await workers.cancel((await job.start(3, { delay: 60_000 })).id)
  await expect.poll(scrape).toMatchObject(totals(2, 1, 1, 2, 5))
  expect(Object.keys(await other.scrape()).filter((series) => series.includes('_total'))).toEqual([])
})

test('wait and run time are seconds, and the first scrape keeps what came before it', async () => {
  const { workers, scrape } = measured({ concurrency: 1, lease: 3_600_000 })
  const hold = gate()
  const first = workers.define('first', () => hold.pass()).wait()
  await hold.reached
  const second = workers.define('second', () => {})
  await second.start()
  skipTime(200_000)
  hold.open()
  await Promise.all([first, second.wait()])

  const samples = await scrape()
  expect(samples['run_seconds_sum{name="first"}']).toBeCloseTo(200, -2)
  expect(samples['wait_seconds_sum{name="first"}']).toBeCloseTo(0, -2)
  expect(samples['run_seconds_sum{name="second"}']).toBeCloseTo(0, -2)
  expect(samples['wait_seconds_bucket{le="120",name="second"}']).toBe(0)
  expect(samples['wait_seconds_bucket{le="300",name="second"}']).toBe(1)
})

test('an attempt that was handed back is neither run time nor the wait of the next', async () => {
  const shared = { ...storage(), lease: 3_600_000 }
  const leaving = measured(shared)
  const hold = gate()
  await leaving.workers.define('job', () => hold.pass()).start()
  await hold.reached
  skipTime(200_000)
  await leaving.workers.close({ timeout: 0 })
  expect(await leaving.scrape()).toMatchObject({
    'retries_total{name="job"}': 1,
    'run_seconds_count{name="job"}': 0,
  })

  const next = measured(shared)
  await next.workers.define('job', () => {}).wait()
  await expect.poll(next.scrape).toMatchObject({ 'wait_seconds_bucket{le="60",name="job"}': 1 })
})

test('held polls rise and fall', async () => {
  const { workers, scrape } = measured()
  const hold = gate()
  const app = new Hono().get(
    '/',
    workers.wrap({ name: 'page', scope: 'public' }, async (c) => c.text(await hold.pass())),
  )
  const answers = [1, 2, 3].map(() => app.request('/', { headers: { Prefer: 'wait=50' } }))
  await expect.poll(scrape).toMatchObject({ held_polls: 3 })
  hold.open('done')
  await Promise.all(answers)
  expect(await scrape()).toMatchObject({ held_polls: 0 })
})

test("the job's name is the only label, and is escaped", async () => {
  const { workers, scrape, registry } = measured()
  const job = workers.define('a"}\n\\b', () => {})
  const before = Object.keys(await scrape())
  for (const n of [1, 2, 3]) await job.wait(`input ${n}`, { scope: `user ${n}` })
  expect(Object.keys(await scrape())).toEqual(before)
  const lines = (await registry.metrics()).split('\n').filter((line) => line && !line.startsWith('#'))
  for (const line of lines) expect(line).toMatch(/^\w+(\{(le="[^"]+",)?name="a\\"}\\n\\\\b"\})? [\d.]+$/)
})

test.each([
  ['refuses', (workers) => workers.close()],
  [
    'hangs',
    (workers) => vi.spyOn(coreOf(workers).engine.queries, 'counts').mockReturnValue(new Promise(() => {})),
  ],
])('a scrape survives storage that %s, and gives no queue depth', async (_, breakStorage) => {
  const logger = recordingLogger()
  const { workers, scrape } = measured({ logger })
  await workers.define('job', () => {}).wait()
  expect(await scrape()).toMatchObject({ 'queued{name="job"}': 0 })
  await breakStorage(workers)
  const samples = await scrape()
  expect(samples).toMatchObject({ storage_up: 0, 'succeeded_total{name="job"}': 1 })
  expect(Object.keys(samples).filter((series) => /^(queued|running)/.test(series))).toEqual([])
  expect(logger.lines).toContainEqual(
    expect.objectContaining({ message: 'The metrics cannot reach storage' }),
  )
})

test('the global registry is used only when none is given', async () => {
  onTestFinished(() => register.clear())
  const { workers } = measured()
  expect(register.getMetricsAsArray()).toEqual([])
  metrics(workers)
  expect(await register.metrics()).toContain('hono_worker_storage_up 1')
})

test('wrong arguments are refused at once', () => {
  const { workers, registry } = measured()
  expect(() => metrics(workers, { registry })).toThrow('has the metrics already')
  expect(() => metrics(workers, { register: registry })).toThrow('Did you mean "registry"?')
  expect(() => metrics(workers, { registry: {} })).toThrow("one of prom-client's registries")
  expect(() => metrics({}, { registry })).toThrow('the object that createWorkers() returns')
})

test('without prom-client, the subpath says what to install', () => {
  const folder = tempFolder()
  cpSync(new URL('../../dist', import.meta.url), folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }')
  const { stderr, status } = spawnSync(process.execPath, ['src/metrics.js'], {
    cwd: folder,
    env: {},
    encoding: 'utf8',
  })
  expect(status).toBe(1)
  expect(stderr).toContain('Error: hono-worker/metrics needs prom-client. Run "npm install prom-client".')
})

test("a cluster's registry counts the queue once, not once for each process", async () => {
  const shared = storage()
  const processes = [1, 2, 3, 4].map(() => measured({ ...shared, run: false }))
  const job = processes[0].workers.define('job', (n) => n)
  for (const n of [1, 2, 3, 4, 5]) await job.start(n)
  const merged = AggregatorRegistry.aggregate(
    await Promise.all(processes.map(({ registry }) => registry.getMetricsAsJSON())),
  )
  expect((await merged.metrics()).match(/^hono_worker_(queued|storage_up).*/gm)).toEqual([
    'hono_worker_queued{name="job"} 5',
    'hono_worker_storage_up 1',
  ])
})

test('a submission that a shutdown cuts short counts as failed, and says nothing of how long the job takes', async () => {
  const { workers, scrape } = measured()
  const order = orderApp({}, { workers })
  await order.submit(json(1))
  await order.began()
  await workers.close({ timeout: 0 })
  expect(await scrape()).toMatchObject({
    'failed_total{name="order"}': 1,
    'run_seconds_count{name="order"}': 0,
  })
})
