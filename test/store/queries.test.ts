import { describe, expect, test } from 'vitest'
import { HISTORY_KEPT } from '../../src/engine/queries.js'
import {
  begin,
  DAY,
  ERROR,
  FAILURE,
  HOUR,
  ids,
  MINUTE,
  newPlace,
  openEngine,
  run,
  start,
  success,
} from '../engine/harness.js'
import { skipTime } from '../support/workers.js'

describe('list', () => {
  async function filled() {
    const engine = openEngine()
    const records = []
    for (let n = 0; n < 24; n++) {
      const record = await start(engine, `k${n}`, { name: `job ${n % 3}` })
      records.unshift(n % 4 === 0 ? await engine.cancel(record.id) : record)
    }
    return { engine, records }
  }

  test.each([{}, { name: 'job 1' }, { state: 'cancelled' }, { name: 'job 0', state: 'queued' }])(
    'pages through %o, newest first',
    async (filter) => {
      const { engine, records } = await filled()
      const wanted = records.filter((one) => Object.entries(filter).every(([name, is]) => one[name] === is))
      const pages = []
      let cursor
      do {
        const page = await engine.list({ ...filter, limit: 3, cursor })
        pages.push(ids(page.records))
        cursor = page.cursor
      } while (cursor)
      expect(pages.flat()).toEqual(ids(wanted))
      expect(pages).toHaveLength(Math.ceil(wanted.length / 3))
    },
  )

  test('keeps its place when Workers come and go', async () => {
    const { engine, records } = await filled()
    const { cursor } = await engine.list({ limit: 2 })
    await engine.remove(records[1].key)
    await start(engine, 'new')
    expect(ids((await engine.list({ limit: 2, cursor })).records)).toEqual(ids(records.slice(2, 4)))
  })

  test('gives whole records, or brief ones', async () => {
    const engine = openEngine()
    const record = await run(engine, 'a')
    expect(await engine.list({ limit: 1 })).toEqual({
      records: [record],
      cursor: undefined,
      cursors: [expect.any(String)],
    })
    expect((await engine.list({ limit: 1, brief: true })).records).toEqual([
      { ...record, input: '', result: null },
    ])
    expect((await engine.list({ limit: 1, name: 'unknown' })).records).toEqual([])
  })

  test.each(['', 'x', '-1', '1 or 1', '+inf', '1'.repeat(30)])('refuses the cursor "%s"', async (cursor) => {
    await expect(openEngine().list({ limit: 1, cursor })).rejects.toThrow(TypeError)
  })
})

test("position is the place among a job's due Workers", async () => {
  const engine = openEngine()
  await start(engine, 'other', { name: 'other' })
  const delayed = await start(engine, 'delayed', { delay: HOUR })
  const queued = await Promise.all(Array.from({ length: 12 }, (_, n) => start(engine, `k${n}`)))
  const places = (records) => Promise.all(records.map((record) => engine.position(record)))
  expect(await places([delayed, ...queued])).toEqual([undefined, ...queued.map((_, n) => n + 1)])

  const [running] = await engine.claim('job', 1, true)
  await engine.remove('k1')
  expect(await places([running, ...queued.slice(0, 3)])).toEqual([undefined, undefined, undefined, 1])
  skipTime(HOUR)
  expect(await engine.position(delayed)).toBe(11)
})

test('counts follow every move, and leave out zeroes', async () => {
  const engine = openEngine()
  const counts = async () =>
    (await engine.counts()).map((one) => `${one.name} ${one.state} ${one.count}`).sort()
  expect(await counts()).toEqual([])
  await run(engine, 'a')
  await run(engine, 'b')
  await run(engine, 'c', { outcome: FAILURE })
  const running = await begin(engine, 'd', { name: 'other' })
  expect(await counts()).toEqual(['job failed 1', 'job succeeded 2', 'other running 1'])
  await engine.saveOutcome(running, { type: 'released' })
  await engine.remove('c')
  expect(await counts()).toEqual(['job succeeded 2', 'other queued 1'])
})

describe('history', () => {
  test('sums finishes by time and job, across midnight, and outlives the Workers', async () => {
    skipTime(DAY - (Date.now() % DAY) + DAY - 30 * MINUTE)
    const midnight = Math.ceil(Date.now() / DAY) * DAY
    const engine = openEngine()
    const slow = await begin(engine, 'slow')
    skipTime(5000)
    await engine.saveOutcome(slow, success())
    const failed = await run(engine, 'failed', { outcome: FAILURE, name: 'other' })
    await run(engine, 'retried', { outcome: { type: 'retry', error: ERROR, delay: DAY } })
    const [slowTime, failedTime] = [await engine.get(slow.id), failed].map(
      (one) => one.finishedAt - one.startedAt,
    )
    skipTime(HOUR)
    await engine.cancel((await start(engine, 'cancelled')).id)
    for (const key of ['slow', 'failed', 'cancelled']) await engine.remove(key)

    const none = { succeeded: 0, failed: 0, cancelled: 0, totalTime: 0, longestTime: 0 }
    const late = { ...none, at: midnight, cancelled: 1 }
    expect(await engine.history({ since: 0, step: HOUR })).toEqual([
      {
        ...none,
        at: midnight - HOUR,
        succeeded: 1,
        failed: 1,
        totalTime: slowTime + failedTime,
        longestTime: slowTime,
      },
      late,
    ])
    expect(await engine.history({ since: midnight, step: HOUR })).toEqual([late])
    expect(await engine.history({ since: 0, step: MINUTE, name: 'other' })).toEqual([
      { ...none, at: midnight - 30 * MINUTE, failed: 1, totalTime: failedTime, longestTime: failedTime },
    ])
  })

  test('is forgotten after a week', async () => {
    const place = newPlace()
    await run(openEngine(place), 'a')
    skipTime(HISTORY_KEPT + 2 * MINUTE)
    const later = openEngine(place)
    await expect.poll(() => later.history({ since: 0, step: DAY })).toEqual([])
  })
})
