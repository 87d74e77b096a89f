import { describe, expect, test } from 'vitest'
import { ABANDONED_AFTER } from '../../src/engine/lifecycle.js'
import { NEVER } from '../../src/engine/record.js'
import {
  begin,
  DAY,
  FAILURE,
  HOUR,
  MINUTE,
  openEngine,
  run,
  start,
  success,
  twoEngines,
} from '../engine/harness.js'
import { skipTime } from '../support/workers.js'

describe('remove', () => {
  test('deletes every run of a key, with its steps, for every process', async () => {
    const [engine, other] = twoEngines()
    const first = await run(engine, 'a')
    const second = await begin(engine, 'a', { replace: true })
    await engine.saveStep(second, 'step', '1')
    const bystander = await start(engine, 'b')
    await other.find('a')

    expect(await engine.remove('a')).toBe(true)
    expect(await other.find('a')).toEqual({ latest: undefined, lastSuccess: undefined })
    expect([...(await other.revisions([first.id, second.id, bystander.id])).keys()]).toEqual([bystander.id])
    expect(await other.steps(second.id)).toEqual([])
    expect(engine.heard.recordChanged).toEqual(expect.arrayContaining([first.id, second.id]))
    expect(await engine.remove('a')).toBe(false)
    expect(await begin(engine, 'a', { name: 'again' })).toMatchObject({ attempt: 1 })
  })

  test('with an id deletes that run alone, and only under its own key', async () => {
    const engine = openEngine()
    const first = await run(engine, 'a')
    const second = await run(engine, 'a', { replace: true })
    expect(await engine.remove('b', second.id)).toBe(false)
    expect(await engine.remove('a', second.id)).toBe(true)
    expect(await engine.find('a')).toMatchObject({ latest: { id: first.id }, lastSuccess: { id: first.id } })
  })
})

test.each([
  ['keep', (engine, { id }) => engine.retain(id, { undelivered: true })],
  ['a new run', (engine) => start(engine, 'a', { replace: true })],
  ['a new result', (engine) => run(engine, 'a', { replace: true, outcome: success('new') })],
  ['a removal and a new result', async (engine) => (await engine.remove('a')) && run(engine, 'a')],
])('a finished run that was found before is not found stale after %s', async (_, change) => {
  const [engine, other] = twoEngines()
  const first = await run(engine, 'a')
  for (const one of [engine, other, other]) expect((await one.find('a')).latest).toEqual(first)
  await change(engine, first)
  const [latest] = (await engine.list({ limit: 1 })).records
  expect(latest).not.toEqual(first)
  expect((await engine.find('a')).latest).toEqual(latest)
  expect((await other.find('a')).latest).toEqual(latest)
})

describe('keepUntil', () => {
  test('is put off by keep, never brought forward, and rev stays', async () => {
    const engine = openEngine()
    const record = await run(engine, 'a')
    await engine.retain(record.id, { until: record.keepUntil - 1, undelivered: true })
    expect(await engine.get(record.id)).toEqual({ ...record, undelivered: true })
    await engine.retain(record.id, { until: record.keepUntil + 1 })
    expect(await engine.get(record.id)).toEqual({
      ...record,
      undelivered: true,
      keepUntil: record.keepUntil + 1,
    })
    await engine.retain(record.id, { undelivered: false })
    expect((await engine.get(record.id)).undelivered).toBe(false)
    await engine.retain('unknown', { undelivered: true, until: NEVER })
    expect(await engine.get('unknown')).toBeUndefined()
  })

  test('of earlier successes is cut by a success, and not by a failure', async () => {
    const engine = openEngine()
    const old = await run(engine, 'a', { ttl: NEVER })
    const failed = await run(engine, 'a', { replace: true, outcome: FAILURE, failureTtl: DAY })
    expect((await engine.get(old.id)).keepUntil).toBe(NEVER)
    const fresh = await run(engine, 'a', { replace: true })
    expect(await engine.get(old.id)).toEqual({ ...old, keepUntil: fresh.finishedAt + 5 * MINUTE })
    expect(await engine.get(failed.id)).toEqual(failed)

    skipTime(6 * MINUTE)
    await expect.poll(() => engine.get(old.id)).toBeUndefined()
    expect((await engine.find('a')).lastSuccess).toEqual(fresh)
  })

  test('is when the engine deletes a record, however many there are', async () => {
    const engine = openEngine()
    await Promise.all(Array.from({ length: 450 }, (_, n) => start(engine, `k${n}`)))
    const attempts = await engine.claim('job', 450, true)
    await engine.saveStep(attempts[0], 'step', '1')
    await Promise.all(attempts.map((attempt) => engine.saveOutcome(attempt, success())))
    await engine.retain(attempts[1].id, { until: Date.now() + DAY })
    await begin(engine, 'running')
    await start(engine, 'queued')

    skipTime(HOUR + 1)
    const states = async () => (await engine.counts()).map(({ state, count }) => `${count} ${state}`).sort()
    await expect.poll(states).toEqual(['1 queued', '1 running', '1 succeeded'])
    expect(await engine.steps(attempts[0].id)).toEqual([])
    expect(engine.heard.recordChanged).toContain(attempts[0].id)
  })

  test('ends a wrapped Worker that nobody has a request for', async () => {
    const engine = openEngine()
    const [abandoned, kept] = await Promise.all(
      ['a', 'b'].map((key) => start(engine, key, { kind: 'wrapped' })),
    )
    const running = await begin(engine, 'c', { kind: 'wrapped' })
    await engine.retain(kept.id, { until: Date.now() + DAY })
    skipTime(ABANDONED_AFTER + 1)
    await expect.poll(() => engine.get(abandoned.id)).toBeUndefined()
    expect((await engine.revisions([kept.id, running.id])).size).toBe(2)
  })
})
