import { describe, expect, test } from 'vitest'
import { NEVER } from '../../src/engine/record.js'
import { begin, DAY, ERROR, HOUR, ids, openEngine, plain, start, twoEngines } from '../engine/harness.js'
import { skipTime } from '../support/workers.js'

const toldOf = (engine, name) => engine.heard.workAvailable.some((one) => (one ?? name) === name)

describe('claim', () => {
  test('begins attempts on one job, oldest first, up to the limit', async () => {
    const engine = openEngine()
    await start(engine, 'other', { name: 'other' })
    await start(engine, 'wrapped', { kind: 'wrapped' })
    const queued = await Promise.all(['a', 'b', 'c', 'd', 'e', 'f', 'g'].map((key) => start(engine, key)))

    const first = await engine.claim('job', 5, false)
    expect(ids(first)).toEqual(ids(queued.slice(0, 5)))
    expect(first[0]).toMatchObject({ state: 'running', attempt: 1, rev: 1, input: '[1]', keepUntil: NEVER })
    expect(new Set(first.map(({ token }) => token)).size).toBe(5)
    expect(await engine.get(first[0].id)).toEqual(first[0])
    expect(engine.heard.stateChanged.slice(-5)).toEqual(first)
    expect(ids(await engine.claim('job', 5, false))).toEqual(ids(queued.slice(5)))
    expect(await engine.claim('job', 5, false)).toEqual([])
  })

  test('gives each Worker to one of two processes', async () => {
    const engines = twoEngines()
    const queued = await Promise.all(Array.from({ length: 200 }, (_, n) => start(engines[0], `k${n}`)))
    const claims = await Promise.all(
      Array.from({ length: 30 }, (_, n) => engines[n % 2].claim('job', 9, true)),
    )
    expect(ids(claims.flat()).sort()).toEqual(ids(queued).sort())
  })

  test('looks past cancelled and removed Workers', async () => {
    const engine = openEngine()
    const [a, , c] = await Promise.all(['a', 'b', 'c'].map((key) => start(engine, key)))
    await engine.cancel(a.id)
    await engine.remove('b')
    expect(ids(await engine.claim('job', 1, true))).toEqual([c.id])
  })

  test('leaves a Worker until its delay is over, months ahead too', async () => {
    const engine = openEngine()
    const record = await start(engine, 'a', { delay: 90 * DAY })
    expect(record.runAt).toBe(record.createdAt + 90 * DAY)
    skipTime(89 * DAY)
    expect(await engine.claim('job', 1, true)).toEqual([])
    skipTime(DAY)
    expect(ids(await engine.claim('job', 1, true))).toEqual([record.id])
  })

  test('tells the host when another process has queued something', async () => {
    const [one, other] = twoEngines()
    await other.claim('job', 1, true)
    other.heard.workAvailable.length = 0
    await start(one, 'a')
    await expect.poll(() => toldOf(other, 'job')).toBe(true)
  })

  test('tells the host when a delay is over', async () => {
    const engine = openEngine()
    const { id } = await start(engine, 'a', { delay: 400 })
    let claimed = await engine.claim('job', 1, true)
    while (claimed.length === 0) {
      await expect.poll(() => toldOf(engine, 'job')).toBe(true)
      engine.heard.workAvailable.length = 0
      claimed = await engine.claim('job', 1, true)
    }
    expect(claimed[0].id).toBe(id)
    expect(claimed[0].startedAt).toBeGreaterThanOrEqual(claimed[0].runAt)
  })
})

describe('claimWrapped', () => {
  test('gives a queued Worker to one caller', async () => {
    const engines = twoEngines()
    const { id } = await start(engines[0], 'a', { kind: 'wrapped' })
    const answers = await Promise.all([...engines, ...engines].map((engine) => engine.claimWrapped(id)))
    expect(answers.filter(Boolean).map(plain)).toEqual([plain(await engines[0].get(id))])
    expect(answers.find(Boolean)).toMatchObject({ state: 'running', attempt: 1, keepUntil: NEVER })
  })

  test('refuses one that is defined, unknown, cancelled or not yet due', async () => {
    const engine = openEngine()
    const defined = await start(engine, 'a')
    const cancelled = await engine.cancel((await start(engine, 'b', { kind: 'wrapped' })).id)
    const retried = await begin(engine, 'c', { kind: 'wrapped' })
    await engine.saveOutcome(retried, { type: 'retry', error: ERROR, delay: HOUR })
    for (const id of [defined.id, 'unknown', cancelled.id, retried.id]) {
      expect(await engine.claimWrapped(id)).toBeUndefined()
    }
    skipTime(HOUR)
    expect(await engine.claimWrapped(retried.id)).toMatchObject({ attempt: 2 })
  })
})
