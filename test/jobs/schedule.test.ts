import { Hono } from 'hono'
import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { JOB_DEFAULTS, LIMIT_DEFAULTS } from '../../src/jobs/defaults.js'
import { identityOf } from '../../src/jobs/definition.js'
import { scheduleOf } from '../../src/jobs/schedule.js'
import { gate } from '../support/gate.js'
import { textOf } from '../support/requests.js'
import { open, skipTime, storage } from '../support/workers.js'

const HOUR = 3_600_000

const declared = (workers) => coreOf(workers, 'workers').engine.queries.schedules()

/** Resolves once the schedule has ticked `count` more times, whether or not those ticks started anything. */
async function ticks(workers, count) {
  const seen = new Set()
  await expect
    .poll(async () => {
      for (const { nextAt } of await declared(workers)) seen.add(nextAt)
      return seen.size
    })
    .toBeGreaterThan(count)
}

test('keeps a page warm: visitors never wait, even with a ttl shorter than the run', async () => {
  const hold = gate()
  let runs = 0
  const job = open().define('warm', () => (++runs === 1 ? 'first' : hold.pass()), { ttl: 0 })
  job.schedule(undefined, { every: 100 })
  const app = new Hono().get('/', job.page(), (c) => c.text(c.var.result))
  await hold.reached
  skipTime(5000)
  expect(await textOf(app.request('/'))).toBe('first')
  hold.open('second')
  await expect.poll(() => textOf(app.request('/'))).toBe('second')
})

test('a tick fires once, however many connections declare it', async () => {
  const place = storage()
  const all = [1, 2, 3].map(() => open(place))
  for (const workers of all) workers.define('tick', () => 1).schedule(undefined, { cron: '* * * * * *' })
  const seconds = async () => (await all[0].list()).items.map(({ createdAt }) => Math.floor(createdAt / 1000))
  await expect.poll(async () => (await seconds()).length).toBeGreaterThanOrEqual(3)
  const fired = await seconds()
  expect(fired).toEqual([...new Set(fired)])
})

test('a run that was started by hand lasts until the next tick too', async () => {
  let runs = 0
  const job = open().define('yearly', () => ++runs, { ttl: 1000 })
  job.schedule(undefined, { cron: '0 0 1 1 *' })
  await job.wait()
  skipTime(2 * HOUR)
  expect(await job.get()).toMatchObject({ result: 1 })
})

test('schedules do not refuse each other under maxActivePerScope', async () => {
  const hold = gate()
  const job = open().define('one', hold.pass, { maxActivePerScope: 1 })
  for (const input of ['a', 'b']) job.schedule(input, { every: HOUR })
  await expect.poll(() => hold.arrivals).toBe(2)
})

test('a tick never overlaps the run before it', async () => {
  const workers = open()
  const hold = gate()
  workers.define('slow', () => hold.pass()).schedule(undefined, { every: 100 })
  await hold.reached
  await ticks(workers, 3)
  expect((await workers.list()).items).toHaveLength(1)
  hold.open()
  await expect.poll(() => hold.arrivals).toBeGreaterThan(1)
})

test.each([
  [{ every: HOUR }, 1],
  [{ cron: '0 0 1 1 *', timezone: 'UTC' }, 0],
])('%j has one catch-up run after downtime, and none after a mere restart', async (timing, atFirst) => {
  const place = storage()
  let runs = 0
  async function boot() {
    const workers = open(place)
    workers.define('report', () => ++runs).schedule(undefined, timing)
    await expect.poll(async () => (await declared(workers))[0]?.nextAt).toBeGreaterThan(Date.now())
    await expect
      .poll(async () => (await workers.list()).items.every(({ finishedAt }) => finishedAt))
      .toBe(true)
    return workers
  }
  await (await boot()).close()
  await expect.poll(() => runs).toBe(atFirst)
  await (await boot()).close()
  expect(runs).toBe(atFirst)
  skipTime(3 * 365 * 24 * HOUR)
  await boot()
  await expect.poll(() => runs).toBe(atFirst + 1)
})

test('a schedule that is taken out of the code stops', async () => {
  const place = storage()
  const before = open(place)
  before.define('old', () => 1).schedule(undefined, { every: 100 })
  await ticks(before, 1)
  await before.close()

  const workers = open(place)
  workers.define('old', () => 1)
  workers.define('new', () => 1).schedule(undefined, { every: 100 })
  const count = async () => (await workers.list({ name: 'old' })).items.length
  const stopped = await count()
  await ticks(workers, 4)
  expect(await count()).toBe(stopped)
  expect((await declared(workers)).map(({ name }) => name)).toEqual(['new'])
})

describe('across a change of daylight saving', () => {
  function times(cron, from, count) {
    const definition = { name: 'a', kind: 'defined', settings: JOB_DEFAULTS, limits: LIMIT_DEFAULTS }
    const { next } = scheduleOf(identityOf(definition, '', 1), { cron, timezone: 'America/New_York' })
    let time = Date.parse(from)
    return Array.from({ length: count }, () => {
      // A tick is always handled a little late.
      time = next(time + 20)
      return new Date(time).toISOString().slice(5, 16)
    })
  }

  test('a time that does not exist is not skipped', () => {
    expect(times('30 2 * * *', '2027-03-13T00:00Z', 3)).toEqual([
      '03-13T07:30',
      expect.stringMatching(/^03-14T07/),
      '03-15T06:30',
    ])
  })

  test('a time that comes twice runs once, also when asked between the two', () => {
    expect(times('30 1 * * *', '2027-11-06T00:00Z', 3)).toEqual(['11-06T05:30', '11-07T05:30', '11-08T06:30'])
    expect(times('30 1 * * *', '2027-11-07T06:10Z', 1)).toEqual(['11-08T06:30'])
  })

  test('an hourly schedule runs every hour', () => {
    expect(times('0 * * * *', '2027-11-07T04:30Z', 3)).toEqual(['11-07T05:00', '11-07T06:00', '11-07T07:00'])
    expect(times('0 * * * *', '2027-03-14T05:30Z', 3)).toEqual(['03-14T06:00', '03-14T07:00', '03-14T08:00'])
  })
})

test.each([
  [{ cron: '61 * * * *' }, 'cannot follow "61 * * * *"'],
  [{ cron: 'daily' }, 'cannot follow "daily"'],
  [{ cron: '0 0 31 2 *' }, 'never comes round'],
  [{ cron: '0 6 * * *', timezone: 'Mars/Olympus' }, 'Mars/Olympus'],
  [{ cron: '0 6 * * *', every: 1000 }, 'give either'],
  [{ every: 1000, timezone: 'UTC' }, 'give either'],
  [{}, 'give either'],
  [{ every: 0 }, 'option "every"'],
])('%j throws at start-up', (timing, message) => {
  expect(() =>
    open()
      .define('a', () => 1)
      .schedule(undefined, timing),
  ).toThrow(message)
})
