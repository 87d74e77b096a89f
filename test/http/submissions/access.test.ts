// Who can follow a submission, and the faults of set-up that would make that unsafe or impossible.
import { Hono } from 'hono'
import { contextStorage, getContext } from 'hono/context-storage'
import { validator } from 'hono/validator'
import { describe, expect, test } from 'vitest'
import { browser, patient, statusOf, textOf } from '../../support/requests.js'
import { json, orderApp, userOf } from '../../support/submissions.js'
import { open } from '../../support/workers.js'

const guard = (c, next) => (c.req.header('x-admin') ? next() : c.text('Admins only', 403))

describe('the GET', () => {
  test("gets 404 for another scope, path or id, and never the path's own GET", async () => {
    const site = orderApp({ cancellable: true })
    const { id, url } = await site.submit(json(1, { Referer: 'http://localhost/private' }))
    const defined = await site.workers.define('other', () => 1).start()
    const asks = [
      [url, { 'X-User': 'bob' }],
      [url, { 'X-User': 'bob', 'Hono-Worker': `cancel.${id}` }],
      [url.replace('north', 'south')],
      [url.replace(id, defined.id)],
      [url.replace(id, 'unknown')],
      [url.replace(id, '')],
    ]
    for (const [path, headers] of asks) expect(await statusOf(site.app.request(path, { headers }))).toBe(404)
    const page = await textOf(site.app.request(url, browser({ 'X-User': 'bob' })))
    expect([page.includes('does not exist'), page.includes('/private')]).toEqual([true, false])
    expect(await textOf(site.app.request('/orders/north'))).toBe('The empty form')
    expect(await statusOf(site.app.request(url, { headers: { 'Hono-Worker': `cancel.${id}` } }))).toBe(410)
  })

  test('reaches no other run by a command, and a wrapped GET of the same job reaches no submission', async () => {
    const workers = open()
    const wrapped = workers.wrap({ name: 'both', scope: userOf, grace: 10_000 }, (c) =>
      c.text(`${c.req.method} ${c.req.path}`),
    )
    const app = new Hono().use(workers.submissions()).all('/:any', wrapped)
    for (const path of ['/a', '/b']) await app.request(path, json(1))
    const [b, a] = (await workers.list()).items
    expect(await textOf(app.request(`${a.url}&=hono-worker.follow.${b.id}`))).toBe('POST /a')
    expect(await textOf(app.request(`/b?=hono-worker.follow.${b.id}`, patient()))).toBe('GET /b')
    const [page] = (await workers.list()).items
    expect([page.url, await statusOf(app.request(`/b?=hono-worker-run.${page.id}`))]).toEqual([
      undefined,
      404,
    ])
  })

  test('passes every guard up to the last submissions() that the POST passed', async () => {
    const workers = open()
    const site = orderApp({}, { workers, after: (app) => app.use('/orders/*', guard, workers.submissions()) })
    const worker = await site.submit(json(1, { 'X-Admin': 'yes' }))
    site.finish()
    expect(await statusOf(site.outcome(worker))).toBe(403)
    expect(await statusOf(site.outcome(worker, { 'X-Admin': 'yes' }))).toBe(201)
  })

  test('is not answered by the submissions() of another app, which lacks the guard', async () => {
    const workers = open()
    const site = orderApp({}, { workers, before: (app) => app.use(guard) })
    const worker = await site.submit(json(1, { 'X-Admin': 'yes' }))
    site.finish()
    expect(await statusOf(new Hono().use(workers.submissions()).request(worker.url, patient()))).toBe(404)
    expect(await statusOf(site.outcome(worker, { 'X-Admin': 'yes' }))).toBe(201)
  })

  test('passes the submissions() of another createWorkers()', async () => {
    const site = orderApp({}, { before: (app) => app.use(open().submissions()) })
    const worker = await site.submit()
    site.finish()
    expect(await statusOf(site.outcome(worker))).toBe(201)
    expect(await statusOf(site.outcome({ url: `${worker.url}x` }))).toBe(404)
  })
})

describe('a fault of set-up throws before the handler runs', () => {
  const setUser = (c, next) => {
    c.set('user', 'ada')
    return next()
  }

  test('without submissions()', async () => {
    const workers = open()
    const app = new Hono().onError((error, c) => c.text(error.message, 500))
    app.post(
      '/',
      workers.wrap({ name: 'order', scope: userOf }, (c) => c.text('ran')),
    )
    expect(await textOf(app.request('/', json(1)))).toContain('Add app.use(workers.submissions())')
    expect((await workers.list()).items).toEqual([])
  })

  test.each([
    ['a key', { key: () => 1 }, 'Take the option out'],
    ['a scope from the body', { scope: async (c) => (await c.req.json()).user }, 'same for the GET'],
    [
      'a scope from validated data',
      { scope: (c) => c.req.valid('json')?.user ?? 'nobody' },
      'same for the GET',
    ],
    ['a scope from a later variable', { scope: (c) => c.var.user }, 'same for the GET'],
    ['a scope from one in the context storage', { scope: () => getContext().var.user }, 'same for the GET'],
    ['no scope for this visitor', { scope: () => undefined }, 'The scope of job "order" must be'],
  ])('with %s', async (_, options, message) => {
    const after = (app) =>
      app.use(
        setUser,
        validator('json', (value) => value),
      )
    const site = orderApp(options, { before: (app) => app.use(contextStorage()), after })
    expect(await textOf(site.send(json({ user: 'ada' })))).toContain(message)
    expect((await site.workers.list()).items).toEqual([])
  })

  test('with a body that middleware has used up', async () => {
    const site = orderApp({}, { before: (app) => app.use((c, next) => c.req.raw.text().then(next)) })
    expect(await textOf(site.send(json(1)))).toContain('read it through c.req')
  })

  test('but a scope may use params, and variables from before submissions()', async () => {
    const site = orderApp(
      { scope: (c) => `${c.var.user} ${c.req.param('shop')}` },
      { before: (app) => app.use(setUser) },
    )
    const worker = await site.submit()
    site.finish()
    expect(await statusOf(site.outcome(worker))).toBe(201)
  })
})
