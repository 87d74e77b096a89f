import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { aborted, gate } from '../support/gate.js'
import { open, storage } from '../support/workers.js'

describe('rerun', () => {
  test('applies each action in turn, and a plain call then gets the latest result', async () => {
    const applied = []
    const setPlan = open().define('plan', (plan) => applied.push(plan))
    for (const plan of ['pro', 'team', 'pro']) await setPlan.wait(plan, { rerun: true })
    expect([applied, await setPlan.wait('pro')]).toEqual([['pro', 'team', 'pro'], 3])
  })

  test('joins an unfinished run, also of another version, and replaces a failure at once', async () => {
    const shared = storage()
    const midway = gate()
    const work = async () => {
      if ((await midway.pass()) && midway.arrivals === 1) throw new Error('The first fails')
      return 'second'
    }
    const job = open(shared).define('job', work, { version: 'a' })
    const newer = open({ ...shared, run: false }).define('job', work, { version: 'b' })
    const { id } = await job.start(1, { rerun: true })
    expect([(await job.start(1, { rerun: true })).id, (await newer.start(1, { rerun: true })).id]).toEqual([
      id,
      id,
    ])
    midway.open(true)
    await expect(job.wait(1)).rejects.toThrow('The first fails')
    expect(await job.wait(1, { rerun: true })).toBe('second')
  })
})

describe('workers.cancel(filter)', () => {
  test('stops what matches, queued or running, in any process, and gives how many', async () => {
    const shared = storage()
    const begun = []
    const work = (n, job) => (n === 'done' ? n : begun.push(n) && aborted(job.signal))
    const job = open({ ...shared, concurrency: 1 }).define('job', work, { tags: (n) => [`n:${n}`] })
    await job.wait('done', { scope: 'a' })
    for (const n of [0, 1, 2]) await job.start(n, { scope: 'a' })
    await expect.poll(() => begun).toEqual([0])
    await job.start(3, { scope: 'b', delay: 60_000 })

    const admin = open({ ...shared, run: false })
    expect(await admin.cancel({ scope: 'a' })).toBe(3)
    const states = (await admin.list()).items.map(({ state }) => state)
    expect(states).toEqual(['queued', 'cancelled', 'cancelled', 'cancelled', 'succeeded'])
    expect([await admin.cancel({ name: 'other' }), await admin.cancel({ tag: 'n:3' })]).toEqual([0, 1])
    expect(begun).toEqual([0])
  })

  test('refuses a filter that would match more than was meant', async () => {
    const workers = open()
    await expect(workers.cancel({})).rejects.toThrow('workers.cancel(): give an id, or at least one of')
    await expect(workers.cancel({ name: 'job', scope: undefined })).rejects.toThrow(
      'workers.cancel(): "scope"',
    )
  })
})

describe("a defined job's meta", () => {
  test('is on the Worker in calls, lists and events, beside its tags and its expiry', async () => {
    const workers = open({ ttl: 60_000 })
    const told = []
    workers.on('succeeded', ({ meta }) => told.push(meta))
    const meta = async ({ file }) => ({ title: file.name, on: new Date(5) })
    const job = workers.define('job', () => 1, { meta, tags: () => ['sales'] })
    const input = { file: new File(['1,2'], 'may.csv') }
    const expected = { meta: { title: 'may.csv', on: new Date(5) }, tags: ['sales'] }
    expect(await job.start(input)).toMatchObject({ ...expected, expiresAt: undefined })
    await job.wait(input)
    const [listed] = (await workers.list({ results: false })).items
    expect(listed).toMatchObject({ ...expected, expiresAt: new Date(Number(listed.finishedAt) + 60_000) })
    await expect.poll(() => told).toEqual([expected.meta])
  })

  test('is made for a wait and a schedule, and stays through a Retry and a new version', async () => {
    const shared = storage()
    const workers = open(shared)
    const job = workers.define('job', (n) => n === 'broken' && Promise.reject(new Error(n)), {
      meta: (n) => n,
    })
    await job.wait('broken').catch(() => {})
    const { actions } = coreOf(workers)
    const { id } = await actions.retry(await actions.get((await job.get('broken')).id))
    expect((await workers.get(id)).meta).toBe('broken')
    job.schedule('scheduled', { every: 3_600_000 })
    await expect.poll(() => job.get('scheduled')).toMatchObject({ meta: 'scheduled' })

    await open({ ...shared, run: false, version: 'a' })
      .define('other', () => {}, { meta: () => 'from a' })
      .start()
    const newer = workers.define('other', () => {}, { version: 'b', ttl: Infinity, meta: () => 'from b' })
    await newer.wait()
    expect(await newer.get()).toMatchObject({ meta: 'from a', expiresAt: undefined })
  })

  test('starts nothing if it is too large, cannot be stored or throws', async () => {
    const workers = open()
    const given = {
      large: () => 'x'.repeat(4096),
      odd: () => () => {},
      throws: () => Promise.reject(new Error('No')),
    }
    const job = workers.define('job', () => {}, { meta: (kind) => given[kind]() })
    await expect(job.start('large')).rejects.toThrow(
      /"meta" gives for job "job" takes 4100 bytes, and may take 4096/,
    )
    await expect(job.wait('odd')).rejects.toThrow(/"meta" gives for job "job" cannot be stored/)
    await expect(job.start('throws')).rejects.toThrow('No')
    expect((await workers.list()).items).toEqual([])
  })
})
