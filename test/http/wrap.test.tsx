import { AsyncLocalStorage } from 'node:async_hooks'
import { readdirSync, readFileSync } from 'node:fs'
import { Hono } from 'hono'
import { contextStorage, getContext } from 'hono/context-storage'
import { setCookie } from 'hono/cookie'
import { HTTPException } from 'hono/http-exception'
import { jsxRenderer } from 'hono/jsx-renderer'
import { routePath } from 'hono/route'
import { NONCE, secureHeaders } from 'hono/secure-headers'
import { stream } from 'hono/streaming'
import { validator } from 'hono/validator'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { browser, idOf, patient, statusOf, textOf } from '../support/requests.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { open, recordingLogger, storage, tempFolder } from '../support/workers.js'

/** The real response of `handler`, which runs only after its first request has had a loading page. */
async function later(handler, { before, path = '/', url = path, env, options } = {}) {
  const app = new Hono()
  const hold = gate()
  before?.(app)
  const slow = async (c) => {
    await hold.pass()
    return handler(c)
  }
  app.get(path, open().wrap({ name: 'page', scope: 'public', grace: 0, ...options }, slow))
  const first = await app.request(url, browser(), env)
  expect(first.status).toBe(202)
  await first.text()
  hold.open()
  return Object.assign(await app.request(url, patient(), env), { app })
}

describe('an unchanged handler', () => {
  test('sees params, query, validated data, variables and env', async () => {
    const before = (app) =>
      app.use(
        validator('query', ({ n }) => ({ n: Number(n) })),
        (c, next) => {
          c.set('user', 'ada')
          return next()
        },
      )
    const handler = (c) =>
      c.json([
        c.req.param(),
        c.req.query(),
        c.req.valid('query'),
        c.var.user,
        c.env.REGION,
        c.req.path,
        routePath(c),
      ])
    const response = await later(handler, {
      before,
      path: '/r/:month',
      url: '/r/m%C3%A4rz?n=3',
      env: { REGION: 'eu' },
    })
    expect(await response.json()).toEqual([
      { month: 'märz' },
      { n: '3' },
      { n: 3 },
      'ada',
      'eu',
      '/r/märz',
      '/r/:month',
    ])
  })

  test('keeps its own status and headers, and gets none of the loading page', async () => {
    const response = await later((c) => {
      c.header('X-Rows', '12')
      return c.text('made', 201, { 'Cache-Control': 'max-age=5' })
    })
    expect(response.status).toBe(201)
    expect(Object.fromEntries(response.headers)).toEqual({
      'cache-control': 'max-age=5',
      'content-type': 'text/plain; charset=UTF-8',
      'x-rows': '12',
    })
  })

  test.each([false, true])('renders under jsxRenderer, with stream %s', async (streamed) => {
    const layout = ({ children, title }) => <main title={title}>{children}</main>
    const before = (app) => app.use(jsxRenderer(layout, { stream: streamed }))
    const handler = (c) => {
      c.status(203)
      return c.render(<p>a & b</p>, { title: 'T' })
    }
    const response = await later(handler, { before })
    expect(await response.text()).toBe('<!DOCTYPE html><main title="T"><p>a &amp; b</p></main>')
    expect(response.status).toBe(203)
    expect(Object.fromEntries(response.headers)).toEqual({ 'content-type': 'text/html; charset=UTF-8' })
  })

  test("has its own context in context-storage, and its own request's async state, even when queued", async () => {
    const tenant = new AsyncLocalStorage()
    const hold = gate()
    const app = new Hono().use(contextStorage(), (c, next) => tenant.run(c.req.query('t'), next))
    const handler = async (c) => {
      await hold.pass()
      getContext().header('X-Job', getContext().var.job.id)
      return c.text(`${tenant.getStore()} ${getContext() === c}`)
    }
    app.get('/', open({ concurrency: 1 }).wrap({ name: 'page', scope: 'public', grace: 0 }, handler))
    await app.request('/?t=one')
    const id = await idOf(app.request('/?t=two'))
    hold.open()
    const response = await app.request('/?t=two', patient())
    expect([await response.text(), response.headers.get('x-job')]).toEqual(['two true', id])
  })

  test('may stream, and send any bytes', async () => {
    const bytes = Uint8Array.from({ length: 256 }, (_, index) => index)
    const response = await later((c) =>
      stream(c, async (body) => {
        for (let part = 0; part < 3; part++) await body.write(bytes)
      }),
    )
    expect([...new Uint8Array(await response.arrayBuffer())]).toEqual([...bytes, ...bytes, ...bytes])
  })

  test.each([
    ['a redirect', (c) => c.redirect('/next', 307), 307, ''],
    ['a frozen Response', () => Response.redirect('http://localhost/next'), 302, ''],
    ['no content', (c) => c.body(null, 204), 204, ''],
    ["the app's not-found page", (c) => c.notFound(), 404, 'nothing here'],
    [
      'an HTTPException',
      () => Promise.reject(new HTTPException(403, { message: 'not yours' })),
      403,
      'not yours',
    ],
  ])('may answer with %s', async (_, handler, status, body) => {
    const response = await later(handler, {
      before: (app) => app.notFound((c) => c.text('nothing here', 404)),
    })
    expect([response.status, await response.text()]).toEqual([status, body])
  })

  test.each([
    ['a 5xx', (c) => c.text('internal', 502), 'has status 502'],
    [
      'a 5xx HTTPException',
      () => Promise.reject(new HTTPException(503, { message: 'internal' })),
      'internal',
    ],
    ['a thrown string', () => Promise.reject('internal'), 'internal'],
    ['no Response', () => undefined, 'is not a Response'],
    [
      'a stream that breaks',
      (c) => c.body(new ReadableStream({ pull: (s) => s.error(new Error('internal')) })),
      'internal',
    ],
  ])('fails with %s, and tells only the log why', async (_, handler, message) => {
    const logger = recordingLogger()
    const app = new Hono().get('/', open({ logger }).wrap({ name: 'page', scope: 'public' }, handler))
    const response = await app.request('/', patient())
    expect(response.status).toBe(500)
    expect(await response.text()).not.toContain(message)
    await expect
      .poll(() => String(logger.lines.find(({ level }) => level === 'error')?.err))
      .toContain(message)
  })

  test('is not asked for a partial or conditional answer', async () => {
    const handler = (c) => c.json(c.req.header())
    const app = new Hono().get('/', open().wrap({ name: 'page', scope: 'public' }, handler))
    const headers = { Range: 'bytes=0-', 'If-None-Match': '"a"', 'Accept-Encoding': 'gzip', 'X-Mine': '1' }
    expect(await (await app.request('/', patient(headers))).json()).toEqual({ 'x-mine': '1' })
  })

  test("gets each visit's CSP nonce in its stored page", async () => {
    const before = (app) => app.use(secureHeaders({ contentSecurityPolicy: { scriptSrc: [NONCE] } }))
    const response = await later((c) => c.html(`<script nonce="${c.var.secureHeadersNonce}">é</script>`), {
      before,
    })
    const [, nonce] = /nonce-([^']+)/.exec(response.headers.get('content-security-policy'))
    expect(await response.text()).toBe(`<script nonce="${nonce}">é</script>`)
  })
})

describe('one run', () => {
  test('serves 200 simultaneous first hits and every refresh', async () => {
    const site = await slowSite()
    const ids = await Promise.all(Array.from({ length: 200 }, () => idOf(fetch(site.slow))))
    expect(new Set(ids).size).toBe(1)
    site.finish()
    const pages = await Promise.all(Array.from({ length: 20 }, () => textOf(fetch(site.slow, patient()))))
    expect(new Set(pages)).toEqual(new Set(['<h1>Real page 1</h1>']))
    expect(site.runs).toBe(1)
  })

  test('is reused after a restart', async () => {
    const place = storage()
    const first = slowApp({}, { workers: open(place) })
    first.finish()
    await first.app.request('/slow', patient())
    await first.workers.close()
    const second = slowApp({}, { workers: open(place) })
    expect(await textOf(second.app.request('/slow'))).toBe('<h1>Real page 1</h1>')
    expect(second.runs).toBe(0)
  })

  test('goes on when the first visitor leaves', async () => {
    const site = await slowSite({}, { respond: (c) => c.text(`aborted: ${c.req.raw.signal.aborted}`) })
    const leaving = new AbortController()
    const first = fetch(site.slow, { ...patient(), signal: leaving.signal }).catch(() => {})
    await site.job()
    leaving.abort()
    await first
    site.finish()
    expect(await textOf(fetch(site.slow, patient()))).toBe('aborted: false')
  })

  test('that finishes within the grace needs no loading page', async () => {
    const site = slowApp({ grace: 30_000 })
    site.finish()
    expect(await statusOf(site.app.request('/slow', browser()))).toBe(200)
  })
})

describe('the default key', () => {
  async function same(a, b) {
    const { app } = slowApp()
    return (await idOf(app.request(a))) === (await idOf(app.request(b)))
  }

  test.each([
    ['/slow?a=1&b=2', '/slow?b=2&a=1'],
    ['/slow', '/slow?utm_source=x&gclid=1&fbclid=2'],
    ['/slow?q=a+b', '/slow?q=a%20b'],
    ['http://a.test/slow', 'https://a.test/slow'],
  ])('is the same for %s and %s', async (a, b) => expect(await same(a, b)).toBe(true))

  test.each([
    ['/slow?a=1&a=2', '/slow?a=2&a=1'],
    ['/slow?a=1%26b%3D2', '/slow?a=1&b=2'],
    ['/slow?%61=1&a=2', '/slow?a=1&a=2'],
    ['/slow?%61=1&a=2', '/slow?a=2&%61=1'],
    ['/slow?a=%FF', '/slow?a=%25FF'],
    ['/slow?a=%FF', '/slow?a=%FE'],
    ['/slow?__proto__=1', '/slow?__proto__=2'],
    ['http://a.test/slow', 'http://b.test/slow'],
  ])('differs for %s and %s', async (a, b) => expect(await same(a, b)).toBe(false))

  test('gives way to a key function', async () => {
    const { app } = slowApp(
      { key: (c) => c.req.query('a') },
      { before: (one) => one.onError((error, c) => c.text(error.message, 500)) },
    )
    expect(await idOf(app.request('/slow?a=1&b=1'))).toBe(await idOf(app.request('/slow?a=1&b=2')))
    expect(await textOf(app.request('/slow'))).toBe('The key function of job "slow" returned nothing')
  })
})

describe('what is personal', () => {
  const withCookie = (c) => {
    setCookie(c, 'session', 'first-visitor')
    return c.text('page', 200, { 'Cache-Control': 'public, max-age=60, s-maxage=600' })
  }

  test('a cookie reaches the request that the handler ran with, and no other', async () => {
    const before = (app) =>
      app.use((c, next) => {
        setCookie(c, 'visit', c.req.header('x-visit'))
        return next()
      })
    const site = slowApp({}, { before, respond: withCookie })
    const first = site.app.request('/slow', patient({ 'X-Visit': '1' }))
    await site.job()
    const second = site.app.request('/slow', patient({ 'X-Visit': '2' }))
    site.finish()
    expect((await first).headers.getSetCookie()).toEqual(['visit=1; Path=/', 'session=first-visitor; Path=/'])
    expect((await second).headers.getSetCookie()).toEqual(['visit=2; Path=/'])
  })

  test('cookies, credentials and the scope are not stored', async () => {
    const folder = tempFolder()
    const workers = open({ database: `${folder}/workers.db` })
    const site = slowApp({ scope: (c) => c.req.header('authorization') }, { workers, respond: withCookie })
    site.finish()
    await site.app.request(
      '/slow?token=in-query',
      patient({ Authorization: 'in-header', Cookie: 'a=in-cookie' }),
    )
    await workers.close()
    expect(readdirSync(folder)).toContain('workers.db')
    const stored = readFileSync(`${folder}/workers.db`, 'latin1')
    expect(stored).toContain('max-age=60')
    expect(stored).not.toMatch(/first-visitor|in-query|in-header|in-cookie/)
  })

  test('a scoped page is private, and a public one is left alone', async () => {
    const cacheControl = async (scope) =>
      (await later(withCookie, { options: { scope } })).headers.get('cache-control')
    expect(await cacheControl(() => 7)).toBe('private, max-age=60')
    expect(await cacheControl('public')).toBe('public, max-age=60, s-maxage=600')
  })

  test.each([undefined, null, '', Number.NaN, {}])(
    'a scope of %o is an error, and starts nothing',
    async (scope) => {
      const site = slowApp(
        { scope: () => scope },
        { before: (app) => app.onError((error, c) => c.text(error.message, 500)) },
      )
      expect(await textOf(site.app.request('/slow'))).toContain('The scope of job "slow" must be')
      expect((await site.workers.list()).items).toEqual([])
    },
  )
})

test('a method that cannot be wrapped is an error, as is a POST to a .page()', async () => {
  const app = new Hono().onError((error, c) => c.text(error.message, 500))
  app.all(
    '/',
    open().wrap({ name: 'page', scope: 'public' }, (c) => c.text('x')),
  )
  app.all(
    '/page',
    open()
      .define('job', () => 1)
      .page(),
  )
  expect(await textOf(app.request('/', { method: 'OPTIONS' }))).toContain('not OPTIONS')
  expect(await textOf(app.request('/page', { method: 'POST' }))).toMatch(/not POST.*\.start\(\)/)
})
