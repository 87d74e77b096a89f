import { Hono } from 'hono'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { browser, idOf, patient, script, statusOf } from '../support/requests.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { collectUpdates } from '../support/updates.js'
import { open, storage } from '../support/workers.js'

const nested = (depth) => (depth === 0 ? 1 : [nested(depth - 1)])

describe('an input', () => {
  function api(limits) {
    const workers = open({ limits })
    const job = workers.define('echo', () => 1)
    const app = new Hono().post('/', async (c) => c.json(await job.start(await c.req.json())))
    return { workers, job, post: (body) => app.request('/', { method: 'POST', body }) }
  }

  test.each([
    ['inputSize', JSON.stringify('x'.repeat(2 ** 20))],
    ['inputSize', JSON.stringify('é'.repeat(600_000))],
    ['inputDepth', JSON.stringify(nested(65))],
    ['inputDepth', '['.repeat(100_000) + ']'.repeat(100_000)],
  ])('past the default %s is refused with 413', async (limit, body) => {
    const { post, workers } = api()
    const response = await post(body)
    expect([response.status, (await response.json()).limit]).toEqual([413, limit])
    expect((await workers.list()).items).toEqual([])
  })

  test('at the limits is taken, and the limits are options', async () => {
    expect(await statusOf(api().post(JSON.stringify(nested(64))))).toBe(200)
    await expect(api({ inputDepth: 2 }).job.start(nested(3))).rejects.toThrow('limits.inputDepth (2)')
    await expect(api({ inputSize: 10 }).job.start('x'.repeat(11))).rejects.toThrow(
      'limits.inputSize (10 bytes)',
    )
  })

  test('that is small in memory but huge when written out is refused without being written out', async () => {
    let doubled = []
    for (let level = 0; level < 60; level++) doubled = [doubled, doubled]
    await expect(api().job.start(doubled)).rejects.toThrow('limits.inputSize')
  })

  test('that is too large for a route gives a page that says so', async () => {
    const { app } = slowApp({}, { workers: open({ limits: { inputSize: 100 } }) })
    const response = await app.request(`/slow?q=${'x'.repeat(200)}`, browser())
    expect([response.status, await response.text()]).toEqual([413, expect.stringContaining('Too large')])
  })
})

describe('a result that is too large', () => {
  test('fails its Worker, with no retry', async () => {
    const job = open({ limits: { resultSize: 100 }, retries: 3 }).define('big', () => 'x'.repeat(200))
    await expect(job.wait()).rejects.toMatchObject({
      message: expect.stringContaining('over limits.resultSize (100 bytes)'),
      worker: { attempt: 1 },
    })
  })

  test('is not read to its end', async () => {
    const cancel = vi.fn()
    const endless = new ReadableStream({ pull: (stream) => stream.enqueue(new Uint8Array(2 ** 20)), cancel })
    const site = slowApp(
      {},
      { respond: (c) => c.body(endless), workers: open({ limits: { streamSize: 3_000_000 } }) },
    )
    site.finish()
    expect(await statusOf(site.app.request('/slow', patient()))).toBe(500)
    expect(cancel).toHaveBeenCalled()
  })
})

describe('a crawler that walks a public route', () => {
  async function crawl(limits, handler, request) {
    const workers = open({ limits, concurrency: 2 })
    const app = new Hono()
    for (const name of ['crawled', 'other']) {
      app.get(`/${name}`, workers.wrap({ name, scope: 'public', grace: 0 }, handler))
    }
    const statuses = []
    for (let x = 1; x <= 60; x++) statuses.push(await statusOf(app.request(`/crawled?x=${x}`, request)))
    const stored = (await workers.list({ name: 'crawled', limit: 1000 })).items.length
    expect(statuses.filter((status) => status === 503)).toHaveLength(60 - stored)
    expect(await statusOf(app.request('/crawled?x=1', request))).toBeLessThan(300)
    expect(await statusOf(app.request('/other', request))).toBeLessThan(300)
    return stored
  }

  test('cannot queue without bound', async () => {
    expect(await crawl({ queued: 20 }, () => new Promise(() => {}))).toBe(22)
  })

  test('cannot store without bound', async () => {
    expect(await crawl({ stored: 20 }, (c) => c.text('page'), patient())).toBe(20)
    expect(await crawl({ storedSize: 100_000 }, (c) => c.text('x'.repeat(10_000)), patient())).toBe(10)
  })
})

describe('held polls', () => {
  async function polling(limits) {
    const site = await slowSite({}, { workers: open({ limits }) })
    const id = await idOf(fetch(site.slow))
    await site.job()
    const { watcher, engine } = coreOf(site.workers, 'workers')
    const poll = (signal) =>
      fetch(site.slow, { ...script(`poll.${id}`, { Prefer: 'wait=50' }), signal }).then((response) =>
        Object.assign(response, { updates: collectUpdates(response) }),
      )
    return { site, id, watcher, engine, poll }
  }

  test('past the limit are answered at once, and told to slow down', async () => {
    const { site, id, watcher, poll } = await polling({ heldPolls: 2 })
    const held = await Promise.all([poll(), poll()])
    await expect.poll(() => watcher.held).toBe(2)
    const hurried = await poll()
    expect([hurried.status, hurried.headers.get('retry-after')]).toEqual([202, '1'])
    await hurried.updates.ended
    site.finish()
    await Promise.all(held.map(({ updates }) => updates.ended))
    expect(held.map(({ updates }) => updates.at(-1).reload)).toEqual([`.${id}`, `.${id}`])
  })

  test('are freed when their client leaves', async () => {
    const { watcher, poll } = await polling()
    const leaving = new AbortController()
    const held = poll(leaving.signal)
      .then(({ updates }) => updates.ended)
      .catch(() => {})
    await expect.poll(() => watcher.held).toBe(1)
    leaving.abort()
    await held
    await expect.poll(() => watcher.held).toBe(0)
  })

  test('share their reads of storage', async () => {
    const { site, watcher, engine, poll } = await polling()
    const held = await Promise.all(Array.from({ length: 100 }, () => poll()))
    for (const { updates } of held) updates.ended.catch(() => {})
    await expect.poll(() => watcher.held).toBe(100)
    const get = vi.spyOn(engine.records, 'get')
    ;(await site.job()).progress({ done: 1 })
    await expect
      .poll(() => held.every(({ updates }) => updates.at(-1)?.view?.includes('<span>1</span>')))
      .toBe(true)
    expect(new Set(held.map(({ status }) => status))).toEqual(new Set([202]))
    expect(get.mock.calls.length).toBeLessThan(5)
  })
})

describe('maxActivePerScope', () => {
  test("refuses a second, different request with the active Worker's id, and no one else", async () => {
    const site = slowApp({ scope: (c) => c.req.query('user'), maxActivePerScope: 1 })
    const id = await idOf(site.app.request('/slow?user=ada&n=1'))
    const refused = await site.app.request('/slow?user=ada&n=2')
    expect([refused.status, (await refused.json()).id]).toEqual([429, id])
    expect(await idOf(site.app.request('/slow?user=ada&n=1'))).toBe(id)
    expect(await statusOf(site.app.request('/slow?user=bob&n=2'))).toBe(202)
    await site.workers.cancel(id)
    expect(await statusOf(site.app.request('/slow?user=ada&n=2'))).toBe(202)
  })

  test("keeps a public Worker's id to itself", async () => {
    const { app } = slowApp({ maxActivePerScope: 1 })
    await app.request('/slow?n=1')
    expect(await (await app.request('/slow?n=2')).json()).toEqual({
      status: 429,
      title: 'Too Many Requests',
      limit: 'maxActivePerScope',
    })
  })

  test('lets exactly one through when several connections start at once', async () => {
    const place = storage()
    const jobs = [1, 2, 3].map(() =>
      open({ ...place, run: false }).define('one', () => 1, { maxActivePerScope: 1 }),
    )
    const starts = await Promise.allSettled(
      Array.from({ length: 30 }, (_, n) => jobs[n % 3].start(n, { scope: 'ada' })),
    )
    const [winner, ...more] = starts.filter(({ status }) => status === 'fulfilled')
    expect(more).toEqual([])
    expect(new Set(starts.flatMap(({ reason }) => reason?.activeId ?? []))).toEqual(
      new Set([winner.value.id]),
    )
  })
})
