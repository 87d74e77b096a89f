// What `src/engine/store.ts` promises, asked of a store with no engine above it.
import { describe, expect, test } from 'vitest'
import * as lifecycle from '../../src/engine/lifecycle.js'
import { DAY, HOUR, ids, newPlace, openStore, plain, success } from '../engine/harness.js'
import { skipTime } from '../support/workers.js'
import { claim, claimed, guards, insert, newRecord } from './bare-store.js'

async function finish(store, outcome = success()) {
  const [record] = await claim(store)
  const patch = lifecycle.withOutcome(record, outcome, Date.now())
  const retireBy = patch.result ? Date.now() + HOUR : undefined
  return store.update({ record, patch, expect: { token: record.token }, retireBy })
}

const runner = (id, more) => ({
  id,
  host: 'here',
  pid: process.pid,
  jobs: [],
  schedules: [],
  concurrency: 1,
  startedAt: 1,
  seenAt: Date.now(),
  ...more,
})

const tick = (from, nextAt) => ({
  schedule: { id: 'often', name: 'job', input: '[1]', timing: { every: HOUR }, nextAt },
  from,
})

describe('insert', () => {
  test('keeps every field, and any text in it', async () => {
    const store = openStore()
    const odd = 'a:b {c}\n"d" é😀'
    const extras = { version: odd, retried: { byHand: 5 } }
    const record = await insert(store, 'a', {
      name: odd,
      tags: [odd],
      family: 'f',
      trace: { odd },
      extras,
      background: true,
    })
    expect(plain(await store.get(record.id))).toEqual(record)
  })

  test('lets one of many processes through, and shows the others what is in the way', async () => {
    const place = newPlace()
    const stores = ['a', 'b', 'c'].map((runner) => openStore(place, runner))
    const answers = await Promise.all(stores.map((store) => store.insert(newRecord('a'), guards())))
    const { latest } = await stores[0].find('a')
    expect(answers.filter((answer) => answer !== true)).toEqual([{ inTheWay: latest }, { inTheWay: latest }])
  })

  test.each([
    ['a version', { family: 'f' }, 'v1', { family: 'f' }, 'v2'],
    ['no version', {}, 'f', { family: 'f' }, 'v2'],
    ['a version, for one with none', { family: 'f' }, 'v1', {}, 'f'],
    ['0.2.0, under the same version', {}, 'v1', { family: 'f' }, 'v1'],
  ])('finds a run of %s in the way', async (_, first, firstKey, second, secondKey) => {
    const store = openStore()
    const { id } = await insert(store, firstKey, first)
    expect(await store.insert(newRecord(secondKey, second), guards())).toMatchObject({ inTheWay: { id } })
    await insert(store, secondKey, { ...second, replaces: id })
    await insert(store, 'unrelated')
  })

  test('as a dry run writes nothing, and gives the same answers', async () => {
    const store = openStore()
    const dry = (key, limits) => store.insert(newRecord(key), guards({ dryRun: true }, limits))
    expect(await dry('a')).toBe(true)
    expect([await store.counts(), await claim(store)]).toEqual([[], []])
    const { id } = await insert(store, 'a')
    expect(await dry('a')).toMatchObject({ inTheWay: { id } })
    expect(await dry('b', { queued: 1 })).toEqual({ refused: 'queued' })
  })

  test('counts a queued wrapped Worker against its scope only while its runner lives', async () => {
    const place = newPlace()
    const [store, other] = [openStore(place), openStore(place, 'other')]
    const wrapped = (key, by) => ({ ...newRecord(key, { kind: 'wrapped', scope: 'ada' }), runner: by })
    const add = (key) => store.insert(wrapped(key, 'me'), guards({}, { maxActivePerScope: 1 }))
    await Promise.all([store.beat(runner('me'), true), other.beat(runner('other'), true)])
    const theirs = wrapped('a', 'other')
    await other.insert(theirs, guards())
    for (const key of 'bc')
      expect(await add(key)).toEqual({ refused: 'maxActivePerScope', activeId: theirs.id })
    await other.evict({ id: 'other' })
    expect(await add('b')).toBe(true)

    const queued = (await store.find('b')).latest
    const running = await store.update({
      record: queued,
      patch: lifecycle.claimed(queued, 'me', Date.now()),
      expect: {},
    })
    expect(await add('c')).toMatchObject({ refused: 'maxActivePerScope' })
    await store.update({
      record: running,
      patch: lifecycle.withOutcome(running, { type: 'released' }, Date.now()),
      expect: {},
    })
    expect(await add('c')).toBe(true)
  })

  test('makes one Worker for a tick, and none for a tick that has been left', async () => {
    const store = openStore()
    const [first, second] = [Date.now() + HOUR, Date.now() + 2 * HOUR]
    const fire = (key, one) => store.insert(newRecord(key), guards({ tick: one }))
    expect([await fire('a', tick(0, first)), await fire('b', tick(0, first))]).toEqual([true, 'fired'])
    await store.advanceTick(tick(0, first))
    await store.advanceTick(tick(0, first + 1))
    expect(await store.nextTick('often')).toBe(first)

    skipTime(HOUR)
    await store.advanceTick(tick(first, second))
    expect(await fire('c', tick(first, second))).toBe('fired')
    expect(await store.schedules()).toEqual([tick(0, second).schedule])
    await store.tidy({ schedules: ['often'] })
    expect([await store.schedules(), await store.nextTick('often')]).toEqual([[], 0])
  })
})

describe('update', () => {
  test('retires the last success though that was retained just before, in the same turn', async () => {
    const store = openStore()
    await insert(store, 'a')
    const first = await finish(store)
    await insert(store, 'a', { replaces: first.id })
    const [record] = await claim(store)
    const retireBy = Date.now() + 1000
    await Promise.all([
      store.update({ record: first, patch: { undelivered: true }, expect: {}, quiet: true }),
      store.update({
        record,
        patch: lifecycle.withOutcome(record, success(), Date.now()),
        expect: {},
        retireBy,
      }),
    ])
    expect(await store.get(first.id)).toMatchObject({ undelivered: true, keepUntil: retireBy })
  })

  test.each(
    Object.entries({
      rev: 9,
      state: 'running',
      attempt: 9,
      token: 'x',
      recoveries: 9,
      keepUntil: 9,
      key: 'x',
    }),
  )('changes nothing if %s is not as expected', async (name, wrong) => {
    const store = openStore()
    const record = await insert(store, 'a')
    const step = { name: 'step', value: '1', storedAt: 1 }
    expect(
      await store.update({ record, patch: { recoveries: 1 }, expect: { [name]: wrong }, step }),
    ).toBeUndefined()
    expect(plain(await store.get(record.id))).toEqual(record)
    expect(await store.lastSteps(record.id, 9)).toEqual({ steps: [], count: 0 })
  })

  test('raises rev unless it is quiet, and gives what others have changed meanwhile', async () => {
    const store = openStore()
    const record = await insert(store, 'a')
    await store.update({ record, patch: { undelivered: true }, expect: {}, quiet: true })
    const next = await store.update({ record, patch: { progress: { done: 1 } }, expect: { rev: 0 } })
    expect(plain(next)).toEqual({ ...record, rev: 1, undelivered: true, progress: { done: 1 } })
    expect(plain(await store.get(record.id))).toEqual(plain(next))
  })

  test('takes a Worker for an orphan only if its runner has no entry', async () => {
    const store = openStore()
    await store.beat(runner('me'), true)
    await insert(store, 'a')
    const [record] = await claim(store)
    const change = { record, patch: lifecycle.recovered(record, Date.now()), expect: {}, orphaned: true }
    expect(await store.update(change)).toBeUndefined()
    await store.evict({ id: 'me' })
    expect(await store.update(change)).toMatchObject({ state: 'queued' })
  })

  test('moves a run to another key, with new tags', async () => {
    const store = openStore()
    await insert(store, 'v2', { family: 'f' })
    const older = await finish(store)
    await insert(store, 'v1', { family: 'f', tags: ['old'], replaces: older.id })
    const [record] = await claim(store)
    await Promise.all([store.find('v1'), store.find('v2')])
    const patch = { key: 'v2', tags: ['old', 'new'], extras: { version: '2' } }
    const moved = await store.update({ record, patch, expect: { token: record.token } })

    expect(await store.find('v1')).toEqual({ latest: undefined, lastSuccess: undefined })
    expect(await store.find('v2')).toEqual({ latest: moved, lastSuccess: older })
    expect(await store.find('v3', 'f')).toEqual({ latest: moved, lastSuccess: older })
    for (const tag of patch.tags)
      expect(ids((await store.list({ tag, limit: 9 })).records)).toEqual([record.id])
  })
})

test('remove deletes the runs of every version in a family, and no others', async () => {
  const store = openStore()
  const runs = []
  for (const [key, family] of [
    ['f', null],
    ['v1', 'f'],
    ['v2', 'f'],
  ])
    runs.push(await insert(store, key, { family, replaces: runs.at(-1)?.id }))
  const bystander = await insert(store, 'w1', { family: 'g' })
  expect((await store.remove({ key: 'v3', family: 'f' })).sort()).toEqual(ids(runs).sort())
  expect(ids((await store.list({ limit: 9 })).records)).toEqual([bystander.id])
})

describe('claim', () => {
  test.each([1, 2, 30])(
    'gives a delayed Worker, and one that came back, their turns, %d at a time',
    async (limit) => {
      const store = openStore()
      const crashed = await insert(store, 'crashed')
      const [record] = await claim(store)
      const delayed = await insert(store, 'delayed', { delay: HOUR })
      const between = await insert(store, 'between')
      skipTime(HOUR + 1)
      const later = await Promise.all(['a', 'b', 'c'].map((key) => insert(store, key)))
      await store.update({ record, patch: lifecycle.recovered(record, Date.now()), expect: {} })

      const order = []
      for (let some = await claim(store, limit); some.length > 0; some = await claim(store, limit))
        order.push(...some)
      expect(ids(order)).toEqual(ids([crashed, between, delayed, ...later]))
    },
  )

  test('says when the next Worker is due', async () => {
    const store = openStore()
    const { runAt } = await insert(store, 'a', { delay: DAY })
    expect(await claimed(store, 1)).toEqual({
      records: [],
      nextAt: runAt,
    })
  })
})

test('an older page of a list holds no newer Worker, whatever was deleted in between', async () => {
  const store = openStore()
  for (const key of 'abcd') await insert(store, key)
  const { cursor } = await store.list({ limit: 1 })
  for (const key of 'dbc') await store.remove({ key })
  await insert(store, 'newer')
  expect((await store.list({ cursor, limit: 9 })).records.map(({ key }) => key)).toEqual(['a'])
})

test('a heartbeat shows every runner, and one that has written again is not evicted', async () => {
  const place = newPlace()
  const [store, other] = [openStore(place), openStore(place, 'other')]
  const caps = { job: { maxRunning: 2, rate: { limit: 3, per: 1000 } } }
  const described = runner('other', { jobs: ['job'], versions: { job: '2' }, caps, schedules: ['often'] })
  expect((await other.beat(described, true)).wasMissing).toBe(true)
  const signOfOther = async () =>
    (await store.beat(runner('me'), false)).runners.find(({ id }) => id === 'other')
  const sign = await signOfOther()
  expect(sign).toMatchObject({ pid: process.pid, lease: 30_000, dead: false })
  expect(await store.runners()).toContainEqual(
    expect.objectContaining({ ...described, seenAt: expect.any(Number) }),
  )

  await expect
    .poll(async () => (await other.beat(described, true)).wasMissing || (await signOfOther()).stamp)
    .not.toBe(sign.stamp)
  expect(await store.evict(sign)).toBe(false)
  expect(await store.evict(await signOfOther())).toBe(true)
  expect(await signOfOther()).toBeUndefined()
  expect((await other.beat(described, false)).wasMissing).toBe(true)
})
