// The clock is a day ahead, and is then set right.
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { correctDeadlines } from '../../src/engine/clock-repair.js'
import { NEVER } from '../../src/engine/record.js'
import { inFile, valueIn } from '../support/sqlite.js'
import { open, tempFolder } from '../support/workers.js'

const DAY = 86_400_000

/** Returns the function that sets it right. */
function clockAhead() {
  const { now } = Date
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now() + DAY)
  onTestFinished(() => spy.mockRestore())
  return () => spy.mockRestore()
}

const newFile = () => join(tempFolder(), 'workers.db')

test('a schedule goes on ticking', async () => {
  const setRight = clockAhead()
  let runs = 0
  open()
    .define('tick', () => ++runs)
    .schedule(1, { every: 100 })
  await expect.poll(() => runs).toBeGreaterThan(0)
  setRight()
  runs = 0
  await expect.poll(() => runs).toBeGreaterThan(2)
})

test('after a restart, queued Workers run, results expire and records are deleted, each after its own time', async () => {
  const database = newFile()
  const setRight = clockAhead()
  const before = open({ database })
  const { id } = await before
    .define('brief', () => 'old', { ttl: 300, linger: 1000 })
    .wait()
    .then(async () => (await before.list()).items[0])
  await before.define('lasting', () => 'old').wait()
  await before.close()
  const enqueuing = open({ database, run: false })
  const queued = enqueuing.define('queued', () => {})
  await Promise.all([
    queued.start('now'),
    queued.start('soon', { delay: 300 }),
    queued.start('next hour', { delay: DAY / 24 }),
  ])
  await enqueuing.close()
  setRight()

  const workers = open({ database })
  const job = workers.define('queued', (input) => input)
  expect(await Promise.all([job.wait('now'), job.wait('soon')])).toEqual(['now', 'soon'])
  await expect.poll(() => workers.get(id)).toBeUndefined()
  expect([(await job.get('next hour')).state, await workers.define('lasting', () => 'new').wait()]).toEqual([
    'queued',
    'old',
  ])
})

test('heartbeats go on, and a frozen runner whose last one is in the future is given up', async () => {
  const database = newFile()
  const setRight = clockAhead()
  await open({ database, lease: 600 })
    .define('job', () => {})
    .wait()
  const frozen = `insert into hono_worker_runners select 'frozen', host, pid, jobs, schedules, concurrency, 60000, started_at, seen_at, process, versions, caps from hono_worker_runners`
  inFile(database, (client) => client.exec(frozen))
  setRight()
  await expect
    .poll(() => valueIn(database, 'select max(seen_at) from hono_worker_runners') <= Date.now())
    .toBe(true)
  expect(valueIn(database, 'select count(*) from hono_worker_runners')).toBe(1)
})

test('no deadline is brought forward before its whole delay has passed, in case it is now that the clock is wrong', () => {
  const delayed = {
    state: 'queued',
    createdAt: DAY,
    runAt: DAY + 5000,
    finishedAt: null,
    keepUntil: NEVER,
    past: [],
  }
  expect(correctDeadlines(delayed, 0, 4000)).toEqual({ patch: {}, nextIn: 1000 })
  expect(correctDeadlines(delayed, 0, 5000)).toEqual({ patch: { runAt: 0 }, nextIn: Infinity })
  expect(correctDeadlines(delayed, DAY, 5000)).toEqual({ patch: {}, nextIn: Infinity })
})
