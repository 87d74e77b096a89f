// Caps and rates, in claims from the queue and in `Change.caps`. A database's own clock does not skip, so spans are real.
import { describe, expect, test } from 'vitest'
import { ASKER_KEPT } from '../../src/engine/caps.js'
import * as lifecycle from '../../src/engine/lifecycle.js'
import { ERROR, HOUR, newPlace, openStore } from '../engine/harness.js'
import { skipTime } from '../support/workers.js'
import {
  begin,
  cancel,
  change,
  claim,
  claimed,
  claimWrapped,
  comeBack,
  end,
  insert,
  insertMany,
  keys,
  stepAside,
  suspend,
  twoStores,
} from './bare-store.js'

const ONE = { maxRunning: 1 }
const ONE_EACH = { maxRunningPerScope: 1 }
const WRAPPED = { kind: 'wrapped' }

const hourly = (limit) => ({ rate: { limit, per: HOUR } })
const askersOf = async (store) => (await store.places('job')).askers.map(({ id }) => id)
const RUNNING = { state: 'running', waiting: false }

describe('a claim', () => {
  test.each([
    ['maxRunning', { maxRunning: 5 }, 5],
    ['maxRunningPerScope', { maxRunningPerScope: 2 }, 6],
    ['rate', hourly(5), 5],
  ])('keeps to %s, though three processes ask at once, in both ways', async (_, caps, most) => {
    const place = newPlace()
    const stores = ['a', 'b', 'c'].map((runner) => openStore(place, runner))
    const wrapped = []
    for (const scope of ['', 'a', 'b']) {
      await insertMany(stores[0], `defined ${scope}`, 5, { scope })
      wrapped.push(
        ...(await insertMany(stores[0], `wrapped ${scope}`, 5, { ...WRAPPED, name: 'page', scope })),
      )
    }
    const [defined, answers] = await Promise.all([
      Promise.all(Array.from({ length: 12 }, (_, n) => claim(stores[n % 3], 2, { caps }))),
      Promise.all(wrapped.map((record, n) => claimWrapped(stores[n % 3], record, caps))),
    ])
    expect(defined.flat()).toHaveLength(most)
    expect(answers.filter((answer) => typeof answer === 'object')).toHaveLength(most)
  })

  test('says which cap is in its way, and takes the next Worker once there is a place', async () => {
    const store = openStore()
    const caps = { maxRunning: 2 }
    await insertMany(store, 'k', 4)
    const first = await claimed(store, 9, { caps })
    expect([keys(first.records), first.blockedBy]).toEqual([['k0', 'k1'], 'maxRunning'])
    expect(await claimed(store, 9, { caps })).toMatchObject({ records: [], blockedBy: 'maxRunning' })
    await end(store, first.records[0])
    expect(keys(await claim(store, 9, { caps }))).toEqual(['k2'])
  })

  test('names no cap if it has taken every due Worker with room to spare', async () => {
    const store = openStore()
    await insertMany(store, 'k', 2)
    const { records, blockedBy } = await claimed(store, 9, { caps: { maxRunning: 3, ...hourly(3) } })
    expect([records.length, blockedBy]).toEqual([2, undefined])
  })

  test("looks past a full scope's backlog, which goes on in its order later", async () => {
    const store = openStore()
    await insertMany(store, 'a', 60, { scope: 'a' })
    await insert(store, 'a background', { scope: 'a', background: true })
    let [attempt] = await claim(store, 9, { caps: ONE_EACH, background: 0 })
    for (const scope of ['', 'b']) await insertMany(store, scope, 2, { scope })
    const { records, blockedBy } = await claimed(store, 9, { caps: ONE_EACH })
    expect([keys(records).sort(), blockedBy]).toEqual([['0', 'b0'], 'maxRunningPerScope'])

    for (let n = 1; n < 60; n++) {
      await end(store, attempt)
      const next = await claim(store, 9, { caps: ONE_EACH, background: 0 })
      expect(keys(next)).toEqual([`a${n}`])
      attempt = next[0]
    }
    await end(store, attempt)
    expect(keys(await claim(store, 9, { caps: ONE_EACH }))).toEqual(['a background'])
  })

  test('lets scopes take turns at the one place', async () => {
    const store = openStore()
    await insertMany(store, 'backlog', 60, { scope: 'a' })
    await insert(store, 'single', { scope: 'b' })
    const order = []
    while (order.length < 22) {
      const [attempt] = await claim(store, 9, { caps: ONE })
      order.push((await end(store, attempt)).key)
    }
    expect(order).toContain('single')
  })

  test('counts attempts that began without the cap, and no other job', async () => {
    const store = openStore()
    await insert(store, 'other', { name: 'other' })
    await claim(store, 1, { name: 'other', caps: ONE })
    await insertMany(store, 'k', 4)
    await claim(store, 2)
    expect(await claim(store, 9, { caps: { maxRunning: 2 } })).toEqual([])
    expect(await claim(store, 9, { caps: { maxRunningPerScope: 2 } })).toEqual([])
    expect(keys(await claim(store, 9, { caps: { maxRunning: 3 } }))).toEqual(['k2'])
  })

  test.each([
    ['raised', { maxRunningPerScope: 9 }],
    ['taken away', undefined],
  ])('finds the Workers that a cap held back, once a deploy has %s that', async (_, caps) => {
    const store = openStore()
    await insertMany(store, 'k', 4, { scope: 'a' })
    for (const count of [1, 0]) expect(await claim(store, 9, { caps: ONE_EACH })).toHaveLength(count)
    expect(keys(await claim(store, 9, { caps }))).toEqual(['k1', 'k2', 'k3'])
  })
})

const WAYS_TO_FREE = {
  'a finish': end,
  'a retry': (store, record) => end(store, record, { type: 'retry', error: ERROR, delay: HOUR }),
  'a cancel': cancel,
  'a reset': (store, { key }) => store.remove({ key }),
  'a recovery': (store, record) =>
    change(store, record, { ...lifecycle.recovered(record, Date.now()), runAt: Date.now() + HOUR }),
  'a wait in memory': stepAside,
  'a wait in the queue': suspend,
  async 'a sweep'(store, record) {
    await change(store, record, { keepUntil: Date.now() - 1 }, { quiet: true })
    expect((await store.sweep(Date.now())).ids).toEqual([record.id])
  },
}

describe.each(['this', 'another'])('a place that %s process frees', (who) => {
  test.each(Object.keys(WAYS_TO_FREE))('by %s is announced, and can be taken', async (way) => {
    for (const [kind, caps] of [
      ['defined', ONE],
      ['defined', ONE_EACH],
      ['wrapped', ONE],
    ]) {
      const { store, other, told, forget } = twoStores()
      const holder = who === 'this' ? store : other
      const attempt = await begin(holder, 'first', { kind }, caps)
      const next = await insert(store, 'next', { kind })
      const ask = async () =>
        kind === 'wrapped' ? claimWrapped(store, next, caps) : (await claim(store, 1, { caps }))[0]
      forget()
      expect(await ask()).toBe(kind === 'wrapped' ? 'maxRunning' : undefined)
      await WAYS_TO_FREE[way](holder, attempt)
      await expect.poll(told).toBe(true)
      expect(await ask()).toMatchObject({ key: 'next', ...RUNNING })
    }
  })
})

describe('an asker', () => {
  async function withAskers(count, caps = ONE) {
    const stores = twoStores()
    const attempt = await begin(stores.store, 'first', WRAPPED, caps)
    const askers = await insertMany(stores.store, 'asker', count, WRAPPED)
    for (const record of askers) await claimWrapped(stores.store, record, caps)
    return { ...stores, attempt, askers }
  }

  test('is refused with nothing written, and the scope is named before the job', async () => {
    const store = openStore()
    const caps = { ...ONE, ...ONE_EACH, ...hourly(1) }
    await begin(store, 'first', { ...WRAPPED, scope: 'a' }, caps)
    const [same, another] = await Promise.all(
      [...'ab'].map((scope) => insert(store, scope, { ...WRAPPED, scope })),
    )
    expect(await claimWrapped(store, same, caps)).toBe('maxRunningPerScope')
    expect(await claimWrapped(store, another, caps)).toBe('maxRunning')
    expect(await claimWrapped(store, another, hourly(1))).toBe('rate')
    expect(await store.get(same.id)).toMatchObject({ state: 'queued', rev: 0, attempt: 0 })
    expect(await store.places('job')).toMatchObject({
      held: new Map([['a', 1]]),
      askers: [same, another].map(({ id, scope }) => ({ id, scope, returning: false })),
      begun: 1,
    })
  })

  test('goes before those who ask later, in any process, and keeps its rank when it asks again', async () => {
    const { store, other, attempt, askers } = await withAskers(2)
    expect(await claimWrapped(store, askers[0], ONE)).toBe('maxRunning')
    await end(store, attempt)
    const newcomer = await insert(other, 'newcomer', WRAPPED)
    for (const record of [newcomer, askers[1]])
      expect(await claimWrapped(other, record, ONE)).toBe('maxRunning')
    for (const record of [...askers, newcomer]) {
      const next = await claimWrapped(other, record, ONE)
      expect(next).toMatchObject(RUNNING)
      await end(other, next)
    }
    expect(await store.places('job')).toEqual({ held: new Map(), askers: [], begun: 0, rateFreesIn: 0 })
  })

  test('keeps no place from others while its own scope is full', async () => {
    const caps = { maxRunning: 2, ...ONE_EACH }
    const { store } = await withAskers(2, caps)
    expect(await begin(store, 'elsewhere', { ...WRAPPED, scope: 'b' }, caps)).toMatchObject(RUNNING)
  })

  test.each(['a cancel', 'a reset', 'a sweep'])('ends at %s, and the next is told', async (way) => {
    const { store, other, told, forget, attempt, askers } = await withAskers(2)
    await end(store, attempt)
    forget()
    expect(await claimWrapped(store, askers[1], ONE)).toBe('maxRunning')
    await WAYS_TO_FREE[way](other, askers[0])
    await expect.poll(told).toBe(true)
    expect(await askersOf(store)).toEqual([askers[1].id])
    expect(await claimWrapped(store, askers[1], ONE)).toMatchObject(RUNNING)
  })

  test('is none if its Worker was not as expected', async () => {
    const { store } = await withAskers(0)
    const record = await insert(store, 'late', WRAPPED)
    expect(await claimWrapped(store, { ...record, rev: 9 }, ONE)).toBeUndefined()
    expect(await askersOf(store)).toEqual([])
  })

  test('lapses if it does not ask again, while one that does stays', async () => {
    const { store, attempt, askers } = await withAskers(3)
    const [faithful, , last] = askers
    await expect
      .poll(
        async () => {
          skipTime(ASKER_KEPT / 20)
          for (const record of [last, faithful]) await claimWrapped(store, record, ONE)
          return askersOf(store)
        },
        { interval: 50 },
      )
      .toEqual([faithful.id, last.id])
    await end(store, attempt)
    await end(store, await claimWrapped(store, faithful, ONE))
    expect(await claimWrapped(store, last, ONE)).toMatchObject(RUNNING)
  })
})

describe('an attempt that is back from a wait', () => {
  test.each([ONE, ONE_EACH])('goes before queued Workers under %o', async (caps) => {
    const { store, other } = twoStores()
    await insertMany(store, 'k', 3)
    const parent = await stepAside(store, (await claim(store, 9, { caps }))[0])
    expect((await store.places('job')).held).toEqual(new Map())
    const [child] = await claim(other, 9, { caps })
    expect(await comeBack(store, parent, caps)).toBe(Object.keys(caps)[0])
    expect((await other.places('job')).askers).toEqual([{ id: parent.id, scope: '', returning: true }])
    await end(other, child)
    expect(await claim(other, 9, { caps })).toEqual([])

    const back = await comeBack(store, parent, caps)
    expect(back).toMatchObject({ ...RUNNING, attempt: 1, token: parent.token })
    expect([await askersOf(other), await claim(other, 9, { caps })]).toEqual([[], []])
    await end(store, back)
    expect(keys(await claim(other, 9, { caps }))).toEqual(['k2'])
  })

  test('goes before new attempts that asked earlier', async () => {
    const store = openStore()
    const parent = await stepAside(store, await begin(store, 'parent', WRAPPED, ONE))
    const child = await begin(store, 'child', WRAPPED, ONE)
    const queued = await insert(store, 'queued', WRAPPED)
    await claimWrapped(store, queued, ONE)
    await comeBack(store, parent, ONE)
    expect(await askersOf(store)).toEqual([parent.id, queued.id])
    await end(store, child)
    expect(await claimWrapped(store, queued, ONE)).toBe('maxRunning')
    expect(await comeBack(store, parent, ONE)).toMatchObject(RUNNING)
  })

  test.each([ONE, ONE_EACH])(
    'keeps its place if it asks again after a lost answer, under %o',
    async (caps) => {
      const store = openStore()
      const attempt = await stepAside(store, await begin(store, 'a', {}, caps))
      await comeBack(store, attempt, caps)
      expect(await comeBack(store, attempt, caps)).toMatchObject(RUNNING)
      expect(await store.places('job')).toMatchObject({ held: new Map([['', 1]]), askers: [] })
    },
  )

  test('is neither held back by a rate nor counted', async () => {
    const store = openStore()
    const attempt = await stepAside(store, await begin(store, 'a', {}, hourly(1)))
    expect(await comeBack(store, attempt, hourly(1))).toMatchObject(RUNNING)
    expect((await store.places('job')).begun).toBe(1)
  })

  test("stays away through writes that are made with the claim's record, and frees nothing twice", async () => {
    const store = openStore()
    await insertMany(store, 'k', 3)
    const [attempt] = await claim(store, 1, { caps: ONE })
    await stepAside(store, attempt)
    expect(await change(store, attempt, { progress: { done: 1 } })).toMatchObject({ waiting: true })
    expect(await claim(store, 9, { caps: ONE })).toHaveLength(1)
    await end(store, attempt)
    expect(await claim(store, 9, { caps: ONE })).toEqual([])
    expect((await store.places('job')).held).toEqual(new Map([['', 1]]))
  })
})

describe('a rate', () => {
  test('counts each attempt, a retry too, whatever becomes of its Worker', async () => {
    const store = openStore()
    const caps = hourly(3)
    await end(store, await begin(store, 'a', {}, caps), { type: 'retry', error: ERROR, delay: 0 })
    await end(store, (await claim(store, 9, { caps }))[0])
    await store.remove({ key: 'a' })
    await insertMany(store, 'k', 2)
    const { records, blockedBy } = await claimed(store, 9, { caps })
    expect([keys(records), blockedBy]).toEqual([['k0'], 'rate'])

    await store.tidy({ schedules: [] })
    const { begun, rateFreesIn } = await store.places('job')
    expect(begun).toBe(3)
    expect(rateFreesIn).toBeGreaterThan(HOUR - 60_000)
    expect(rateFreesIn).toBeLessThanOrEqual(HOUR)
    expect(await store.places('other')).toMatchObject({ begun: 0, rateFreesIn: 0 })
  })

  test('holds in every span, and not only in fixed windows', async () => {
    const { store, other } = twoStores()
    const caps = { rate: { limit: 3, per: 250 } }
    await insertMany(store, 'k', 8)
    // An attempt began at some moment between the call and its answer.
    const spans = []
    async function ask(limit) {
      const from = Date.now()
      const records = await claim(spans.length % 2 ? store : other, limit, { caps })
      return spans.push(...records.map(() => ({ from, to: Date.now() })))
    }
    await ask(1)
    await expect.poll(async () => (await store.places('job')).rateFreesIn).toBeLessThan(100)
    await expect.poll(() => ask(9), { interval: 10 }).toBe(8)
    for (const [n, { to }] of spans.slice(3).entries()) expect(to - spans[n].from).toBeGreaterThanOrEqual(249)
    await expect.poll(() => store.places('job')).toMatchObject({ begun: 0, rateFreesIn: 0 })
  })
})
