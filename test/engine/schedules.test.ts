import { describe, expect, test } from 'vitest'
import { skipTime } from '../support/workers.js'
import { DAY, HOUR, newPlace, openEngine, request, success, twoEngines } from './harness.js'

/** Ticks at the times given, and then in a year. `ticks` counts the runs that were asked for. */
function schedule(id, { times = [], timing = { cron: '0 6 * * *', timezone: 'UTC' }, ...options } = {}) {
  const self = {
    id,
    name: 'job',
    input: '[1]',
    timing,
    ticks: 0,
    next: (time) =>
      'every' in timing ? time + timing.every : (times.find((one) => one > time) ?? time + 365 * DAY),
    request() {
      self.ticks++
      return request(id, { replace: true, ...options })
    },
  }
  return self
}

const runs = async (engine) => (await engine.list({ limit: 100 })).records
const nextAt = async (engine) => (await engine.schedules())[0]?.nextAt

async function finishAll(engine) {
  for (const attempt of await engine.claim('job', 10, true)) await engine.saveOutcome(attempt, success())
}

describe('a schedule', () => {
  test('is listed while a live process declares it, and waits for its time', async () => {
    const [engine, other] = twoEngines()
    const times = [Date.now() + HOUR]
    const daily = schedule('daily', { times })
    engine.schedule(daily)
    const { id, name, input, timing } = daily
    await expect.poll(() => other.schedules()).toEqual([{ id, name, input, timing, nextAt: times[0] }])
    expect(await runs(engine)).toEqual([])
    await engine.close()
    expect(await other.schedules()).toEqual([])
  })

  test('with "every" ticks at once, but only when it is new', async () => {
    const place = newPlace()
    const engines = [openEngine(place), openEngine(place)]
    for (const engine of engines) engine.schedule(schedule('hourly', { timing: { every: HOUR } }))
    await expect.poll(() => nextAt(engines[0])).toBeGreaterThan(Date.now())
    await finishAll(engines[0])
    await Promise.all(engines.map((engine) => engine.close()))

    const restarted = openEngine(place)
    restarted.schedule(schedule('hourly', { timing: { every: HOUR } }))
    await expect.poll(() => nextAt(restarted)).toBeGreaterThan(Date.now())
    expect(await runs(restarted)).toMatchObject([{ state: 'succeeded' }])
  })

  test('starts one run a tick, however many processes declare it', async () => {
    const place = newPlace()
    const engines = [openEngine(place), openEngine(place), openEngine(place)]
    await Promise.all(engines.map((engine) => engine.counts()))
    const times = [700, 1400, 2100].map((delay) => Date.now() + delay)
    for (const engine of engines) engine.schedule(schedule('often', { times }))
    await expect
      .poll(async () => {
        await finishAll(engines[0])
        return Date.now() > times[2] && (await runs(engines[0]))[0]?.createdAt
      })
      .toBeGreaterThanOrEqual(times[2])
    await Promise.all(engines.slice(1).map((engine) => engine.close()))
    const tickOf = ({ createdAt }) => times.findLastIndex((time) => time <= createdAt)
    expect((await runs(engines[0])).map(tickOf)).toEqual([2, 1, 0])
  })

  test('never overlaps the run before', async () => {
    const engine = openEngine()
    const often = schedule('often', { timing: { every: 100 } })
    engine.schedule(often)
    await expect.poll(() => often.ticks).toBeGreaterThan(3)
    expect(await runs(engine)).toHaveLength(1)
    await finishAll(engine)
    await expect.poll(() => runs(engine)).toHaveLength(2)
  })

  test('catches up once after downtime, and only where it is still declared', async () => {
    const place = newPlace()
    const times = [1, 2, 3, 4].map((days) => Date.now() + days * DAY)
    const before = openEngine(place)
    for (const id of ['kept', 'dropped']) before.schedule(schedule(id, { times }))
    await expect.poll(() => before.schedules()).toHaveLength(2)
    await before.close()

    skipTime(3.5 * DAY)
    const after = openEngine(place)
    const kept = schedule('kept', { times })
    after.schedule(kept)
    await expect.poll(() => after.schedules()).toMatchObject([{ id: 'kept', nextAt: times[3] }])
    await expect.poll(() => runs(after)).toMatchObject([{ key: 'kept' }])
    expect(kept.ticks).toBe(1)
  })

  test('says so when a limit refuses its run, and goes on', async () => {
    const engine = openEngine()
    await engine.start(request('other'))
    engine.schedule(schedule('often', { timing: { every: 100 }, limits: { queued: 1 } }))
    await expect
      .poll(() => engine.log)
      .toContainEqual(expect.objectContaining({ level: 'warn', limit: 'queued' }))
    await finishAll(engine)
    await expect.poll(async () => (await engine.find('often')).latest).toBeDefined()
  })
})

test('a schedule goes on from the ticks that 0.2.0 stored under another id, and leaves them to a live 0.2.0', async () => {
  const [old, engine] = twoEngines()
  const times = [1, 2, 3].map((hours) => Date.now() + hours * HOUR)
  const former = schedule('former', { times })
  old.schedule(former)
  await expect.poll(() => nextAt(engine)).toBe(times[0])
  const present = Object.assign(schedule('present', { times }), { formerId: 'former' })
  engine.schedule(present)
  const nextOfEach = async () => (await engine.schedules()).map((one) => one.nextAt)
  await expect.poll(nextOfEach).toEqual([times[0], times[0]])

  skipTime(HOUR)
  await expect.poll(nextOfEach).toEqual([times[1], times[1]])
  await old.close()
  skipTime(HOUR)
  await expect.poll(nextOfEach).toEqual([times[2]])
  expect([former.ticks, present.ticks]).toEqual([1, 1])
})
