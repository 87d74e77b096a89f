// What a store does for waits and for `abandonAfter`.
import { describe, expect, test } from 'vitest'
import { NEVER } from '../../src/engine/record.js'
import { DAY, HOUR, openStore } from '../engine/harness.js'
import { skipTime } from '../support/workers.js'
import {
  begin,
  cancel,
  change,
  claim,
  claimed,
  claimWrapped,
  end,
  guards,
  insert,
  insertMany,
  keys,
  newRecord,
  stepAside,
  suspend,
  twoStores,
} from './bare-store.js'

const queuedIn = async (store) => (await store.counts()).find(({ state }) => state === 'queued')
const stepOf = (value, name = 'sent') => ({ name, value, storedAt: 5 })

describe('a queued Worker that is waiting', () => {
  test('is claimed at its deadline, and then waits no more', async () => {
    const store = openStore()
    const { runAt } = await suspend(store, await begin(store, 'a'))
    expect(await claimed(store, 9)).toEqual({ records: [], nextAt: runAt })
    skipTime(DAY)
    const [attempt] = await claim(store, 9)
    expect(attempt).toMatchObject({ key: 'a', attempt: 2, waiting: false })
    expect([await store.get(attempt.id), await queuedIn(store)]).toEqual([attempt, undefined])
  })

  test.each([DAY, Infinity])(
    'is claimed once, when another process ends its wait of %d ms',
    async (timeout) => {
      const { store, other, told, forget } = twoStores()
      const record = await suspend(store, await begin(store, 'a'), Math.min(Date.now() + timeout, NEVER))
      expect(await claim(store)).toEqual([])
      forget()
      await change(other, record, { runAt: Date.now(), waiting: false }, { step: stepOf('1') })
      await expect.poll(told).toBe(true)
      expect(await queuedIn(store)).toEqual({ name: 'job', state: 'queued', count: 1 })
      expect(keys(await claim(store, 9))).toEqual(['a'])
      skipTime(2 * DAY)
      expect(await claim(store, 9)).toEqual([])
    },
  )

  test('is not claimed at the deadline of an earlier wait', async () => {
    const store = openStore()
    const first = await suspend(store, await begin(store, 'a'), Date.now() + HOUR)
    await change(store, first, { runAt: Date.now(), waiting: false })
    await suspend(store, (await claim(store))[0])
    skipTime(2 * HOUR)
    expect(await claim(store)).toEqual([])
    skipTime(DAY)
    expect(await claim(store)).toMatchObject([{ attempt: 3 }])
  })

  test('is counted apart, however it stops waiting', async () => {
    const store = openStore()
    await insertMany(store, 'k', 7)
    const attempts = await claim(store, 6)
    await stepAside(store, attempts.pop())
    const waiting = await Promise.all(attempts.map((attempt) => suspend(store, attempt)))
    const counted = () => queuedIn(store).then((row) => [row.count, row.waiting])
    expect(await counted()).toEqual([6, 5])
    expect((await store.counts()).find(({ state }) => state === 'running').waiting).toBeUndefined()
    await cancel(store, waiting[0])
    expect(await counted()).toEqual([5, 4])
    await store.remove({ key: waiting[1].key })
    await store.tidy({ schedules: [] })
    expect(await counted()).toEqual([4, 3])
    await change(store, waiting[2], { keepUntil: 1 }, { quiet: true })
    await store.sweep(Date.now())
    expect(await counted()).toEqual([3, 2])
    await change(store, waiting[3], { runAt: Date.now(), waiting: false })
    await change(store, waiting[4], { runAt: Date.now() })
    expect(await counted()).toEqual([3, 1])
    expect([(await claim(store, 9)).length, await queuedIn(store)]).toEqual([3, undefined])
  })

  test.each(['defined', 'wrapped'])(
    'of a %s job counts against limits.stored and maxActivePerScope, and not against limits.queued',
    async (kind) => {
      const store = openStore()
      const options = { kind, scope: 'ada' }
      for (const key of 'abc') await suspend(store, await begin(store, key, options))
      const add = (key, limits) => store.insert(newRecord(key, options), guards({}, limits))
      expect(await add('d', { stored: 3 })).toEqual({ refused: 'stored' })
      // A queued wrapped Worker counts against its scope only while a request waits for it.
      if (kind === 'defined')
        expect(await add('d', { maxActivePerScope: 3 })).toMatchObject({ refused: 'maxActivePerScope' })
      const answers = []
      for (const key of 'def') answers.push(await add(key, { queued: 2 }))
      expect(answers).toEqual([true, true, { refused: 'queued' }])
    },
  )
})

test('a queued Worker whose runAt is moved later leaves its line until then', async () => {
  const store = openStore()
  const [first] = await insertMany(store, 'k', 2)
  await change(store, first, { runAt: Date.now() + HOUR })
  expect(keys(await claim(store, 9))).toEqual(['k1'])
  skipTime(HOUR)
  expect(keys(await claim(store, 9))).toEqual(['k0'])
})

describe('a sent value', () => {
  test.each(['queued', 'running'])('is a step of a %s Worker, and the first stays', async (state) => {
    const { store, other } = twoStores()
    const record = await (state === 'queued' ? insert : begin)(store, 'a')
    const name = 'a:b {c}\n"d" é😀'
    expect(await store.step(record.id, name)).toBeUndefined()
    for (const value of ['1', '2']) await change(other, record, {}, { step: stepOf(value, name) })
    expect(await store.step(record.id, name)).toEqual(stepOf('1', name))
    expect([await store.step(record.id, 'other'), await store.step('unknown', name)]).toEqual([
      undefined,
      undefined,
    ])

    // This is how a suspension learns of a value that came after it had looked.
    expect(await change(store, record, { waiting: true }, { expect: { rev: record.rev } })).toBeUndefined()
    expect(keys(await claim(store, 9))).toEqual(state === 'queued' ? ['a'] : [])
    await store.remove({ key: 'a' })
    expect(await store.step(record.id, name)).toBeUndefined()
  })

  test('that is large is adopted: it counts, and outlives its staging and each release', async () => {
    const store = openStore()
    const attempt = await begin(store, 'a', { input: '' })
    await store.putChunk({ id: 'large', offset: 0, data: Buffer.from('12345') })
    await change(store, attempt, {}, { step: stepOf(''), adopt: { id: 'large', size: 5 } })
    await store.unstageChunks('large')
    const release = ['input', 'draft', 'output']
    await change(store, attempt, {}, { release })
    await end(store, attempt, { type: 'released' })
    for (let more = true; more; ) ({ more } = await store.sweep(Date.now()))
    expect(String(Buffer.from(await store.readChunk('large', 0)))).toBe('12345')

    const add = (storedSize) => store.insert(newRecord('b'), guards({ dryRun: true }, { storedSize }))
    expect([await add(5), await add(6)]).toEqual([{ refused: 'storedSize' }, true])
    await store.remove({ key: 'a' })
    expect(await add(1)).toBe(true)
  })
})

describe.each(['defined', 'wrapped'])('keepUntil of an unfinished %s Worker', (kind) => {
  const abandonable = async (store, key) => {
    const record = {
      ...newRecord(key, { kind, extras: { abandonable: true } }),
      keepUntil: Date.now() + HOUR,
    }
    await store.insert(record, guards())
    return record
  }

  test('outlasts a claim, can be moved on, and is then the end of it, queued or running', async () => {
    const store = openStore()
    const first = await abandonable(store, 'running')
    const [attempt] = kind === 'defined' ? await claim(store) : [await claimWrapped(store, first)]
    expect(attempt.keepUntil).toBe(first.keepUntil)
    const [queued, wanted] = [await abandonable(store, 'queued'), await abandonable(store, 'wanted')]
    await change(store, wanted, { keepUntil: Date.now() + DAY }, { quiet: true })

    expect((await store.sweep(Date.now())).ids).toEqual([])
    expect((await store.sweep(Date.now() + 2 * HOUR)).ids.sort()).toEqual([attempt.id, queued.id].sort())
    expect(await store.counts()).toEqual([{ name: 'job', state: 'queued', count: 1 }])
    expect(
      await change(store, attempt, { progress: {} }, { expect: { token: attempt.token } }),
    ).toBeUndefined()
    expect(keys(await claim(store, 9))).toEqual(kind === 'defined' ? ['wanted'] : [])
  })
})
