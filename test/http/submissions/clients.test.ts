// What each kind of client gets for a submission.
import { Hono } from 'hono'
import { hc } from 'hono/client'
import { setCookie } from 'hono/cookie'
import { stream } from 'hono/streaming'
import { validator } from 'hono/validator'
import { follow } from 'hono-worker/client'
import { describe, expect, test } from 'vitest'
import { gate } from '../../support/gate.js'
import { browser, panel, statusOf, textOf } from '../../support/requests.js'
import { listen } from '../../support/server.js'
import { form, json, orderApp, userOf } from '../../support/submissions.js'
import { open } from '../../support/workers.js'

const HTML = { Accept: 'text/html' }
const WAIT = { Prefer: 'wait=30' }
const BOOSTED = { ...HTML, 'HX-Request': 'true', 'HX-Boosted': 'true' }
const cookiesOf = async (response) => (await response).headers.getSetCookie()

function flash(c) {
  setCookie(c, 'flash', 'saved')
  return c.redirect('/done', 303)
}

describe('an API client', () => {
  test.each(['POST', 'PUT', 'PATCH', 'DELETE'])(
    'gets 202 for a %s, and the response at its Location',
    async (method) => {
      const respond = async (c) => c.json([c.req.method, c.req.url, await c.req.raw.json()], 201)
      const site = orderApp({}, { respond })
      const url = 'http://localhost/orders/north?utm_term=kept'
      const accepted = await site.send(json({ n: 1 }, {}, method), url)
      expect(accepted.status).toBe(202)
      site.finish()
      const response = await site.outcome({ url: new URL(accepted.headers.get('Location'), url) })
      expect([response.status, await response.json()]).toEqual([201, [method, url, { n: 1 }]])
      expect(response.headers.get('Cache-Control')).toBe('private')
    },
  )

  test("gets the handler's own status and body through hc and follow, and a validator's 400 at once", async () => {
    const workers = open()
    const hold = gate()
    const app = new Hono().use(workers.submissions()).post(
      '/plan',
      validator('json', (value, c) => (value.seats ? value : c.text('No seats', 400))),
      workers.wrap({ name: 'plan', scope: userOf, grace: 0 }, async (c) =>
        c.json([await hold.pass(), c.req.valid('json')], 409),
      ),
    )
    const { url } = await listen(app)
    const { plan } = hc(url, {
      fetch: (input, init) => follow(input, { ...init, onProgress: () => hold.open('full') }),
    })
    expect(await statusOf(plan.$post({ json: {} }))).toBe(400)
    expect((await workers.list()).items).toEqual([])
    const response = await plan.$post({ json: { seats: 3 } })
    expect([response.status, await response.json()]).toEqual([409, ['full', { seats: 3 }]])
  })

  test('has its conditions judged by the handler alone, also when it repeats them', async () => {
    const site = orderApp({}, { respond: (c) => c.text(c.req.header('If-Match'), 200, { ETag: '"2"' }) })
    const conditions = { 'If-Match': '"1"', 'If-None-Match': '*' }
    const worker = await site.submit(json(1, conditions, 'PUT'))
    site.finish()
    expect(await textOf(site.outcome(worker, conditions))).toBe('"1"')
    expect(await textOf(site.send(json(2, { ...conditions, ...WAIT }, 'PUT')))).toBe('"1"')
  })

  test("gets 500 for a handler's 5xx, after retries that each have the whole body", async () => {
    const bodies = []
    const respond = async (c) => c.text(String(bodies.push(await c.req.raw.text())), 502)
    const site = orderApp({ retries: 1, backoff: 0 }, { respond })
    site.finish()
    expect(await statusOf(site.send(json('again', WAIT)))).toBe(500)
    expect(bodies).toEqual(['"again"', '"again"'])
  })

  test('that is held gets a stream as it is made, with its cookies, and a later one gets it from its start', async () => {
    const end = gate()
    function respond(c) {
      setCookie(c, 'chat', '1')
      return stream(c, (out) => out.write('one ').then(async () => void (await out.write(await end.pass()))))
    }
    const site = orderApp({ hold: true }, { respond })
    site.finish()
    const first = await site.send(json(1))
    const [worker] = (await site.workers.list({ state: ['queued', 'running'] })).items
    const second = await site.app.request(worker.url)
    end.open('two')
    expect([await first.text(), await second.text()]).toEqual(['one two', 'one two'])
    expect(await Promise.all([first, second, site.outcome(worker)].map(cookiesOf))).toEqual([
      ['chat=1; Path=/'],
      [],
      [],
    ])
  })

  test('that is held is sent on to its run when the process closes, and is not told that it was refused', async () => {
    const site = orderApp({ hold: true })
    const sending = site.send(json(1))
    await site.began()
    const closed = site.workers.close()
    const response = await sending
    expect([response.status, response.headers.get('Location')]).toEqual([
      303,
      `?=hono-worker-run.${site.jobs[0].id}`,
    ])
    site.finish()
    await closed
  })
})

describe('a browser', () => {
  test.each([{ grace: 10_000 }, { hold: true }])(
    'gets a 303 even for a page that is ready, with %o',
    async (options) => {
      const site = orderApp(options)
      site.finish()
      const response = await site.send(form({ a: '1' }, HTML), '/orders/north?page=2')
      const [{ id }] = (await site.workers.list()).items
      expect([response.status, response.headers.get('Location')]).toEqual([
        303,
        `?page=2&=hono-worker-run.${id}`,
      ])
    },
  )

  test.each([HTML, BOOSTED])("gets the handler's redirect and its cookie within grace", async (headers) => {
    const site = orderApp({ grace: 10_000 }, { respond: flash })
    site.finish()
    const response = await site.send(form({}, headers))
    expect([response.headers.get('Location'), await cookiesOf(response)]).toEqual([
      '/done',
      ['flash=saved; Path=/'],
    ])
  })

  test('is sent to a plain navigation from a boosted form, under the prefix of a proxy', async () => {
    const site = orderApp({}, { respond: (c) => c.text(String(c.req.header('HX-Request'))) })
    const response = await site.send(form({}, { ...BOOSTED, 'X-Forwarded-Prefix': '/shop' }))
    const [{ id, url }] = (await site.workers.list()).items
    expect([response.headers.get('HX-Redirect'), url]).toEqual([
      url,
      `/shop/orders/north?=hono-worker-run.${id}`,
    ])
    site.finish()
    expect(await textOf(site.outcome({ url: url.replace('/shop', '') }))).toBe('undefined')
  })

  test("has a loading page whose options get the POST's params, and whose assets load", async () => {
    const loading = ({ title }, c) => `<p>${title} ${JSON.stringify(c.req.param())}</p>`
    const site = orderApp({ title: (c) => `To ${c.req.param('shop')}`, loading })
    const { id, url } = await site.submit()
    const page = await textOf(site.app.request(url, browser()))
    expect(page).toContain('To north {"shop":"north"}')
    expect(await textOf(site.app.request(url, browser({ 'Hono-Worker': `poll.${id}` })))).toContain(
      'To north {\\"shop',
    )
    const script = /<script defer src="(.*?)"/.exec(page)[1].replace('&amp;', '&')
    expect((await site.app.request(`/orders/north${script}`)).headers.get('Content-Type')).toContain(
      'javascript',
    )
  })

  test('may post again from the result page, whose URL has our parameter', async () => {
    const site = orderApp({}, { respond: (c) => c.text(c.req.url) })
    const first = await site.submit()
    const second = await site.submit(json(2), `${first.url}&=hono-worker.cancel.${first.id}`)
    site.finish()
    expect(await textOf(site.outcome(second))).toBe('http://localhost/orders/north')
    expect(await statusOf(site.outcome(first))).toBe(200)
  })

  test('is not sent round in a circle by a redirect to a fragment', async () => {
    const site = orderApp({}, { respond: (c) => c.redirect('#saved') })
    const worker = await site.submit()
    site.finish()
    expect((await site.outcome(worker)).headers.get('Location')).toBe('/orders/north#saved')
  })

  test.each([
    ['http://localhost/cart?token=1', '/cart'],
    ['http://localhost/orders/north?page=2', '/orders/north?page=2'],
    ['http://localhost//elsewhere.test/', '/elsewhere.test/'],
    ['http://elsewhere.test/cart', '/orders/north?page=2'],
  ])('has a failure page with no Retry, that leads from %s back to %s', async (Referer, back) => {
    const site = orderApp({}, { respond: () => Promise.reject(new Error('no')) })
    const { url } = await site.submit(json(1, { Referer }))
    site.finish()
    const page = await textOf(site.outcome({ url: url.replace('?', '?page=2&') }, HTML))
    expect(page).toContain(`href="${back}" hx-boost="false">Back to the form`)
    expect(page).not.toContain('Retry')
  })
})

test('the way back to the form is known behind two proxies', async () => {
  const site = orderApp({}, { respond: () => Promise.reject(new Error('no')) })
  const { url } = await site.submit(
    json(1, { Referer: 'http://shop.test/cart', 'X-Forwarded-Host': 'shop.test, inner' }),
  )
  site.finish()
  expect(await textOf(site.outcome({ url }, HTML))).toContain(
    'href="/cart" hx-boost="false">Back to the form',
  )
})

describe('cookies', () => {
  test('go to one request only, which is no HEAD, no prefetch and not another scope', async () => {
    const site = orderApp({}, { respond: flash })
    const { id, url } = await site.submit()
    site.finish()
    await expect.poll(async () => (await site.workers.get(id)).state).toBe('succeeded')
    for (const init of [
      { method: 'HEAD' },
      browser({ 'Sec-Purpose': 'prefetch' }),
      browser({ 'X-User': 'bob' }),
    ])
      expect(await cookiesOf(site.app.request(url, init))).toEqual([])
    const all = await Promise.all(Array.from({ length: 8 }, () => cookiesOf(site.app.request(url))))
    expect(all.flat()).toEqual(['flash=saved; Path=/'])
  })

  test('of an attempt that failed are dropped', async () => {
    function respond(c, run) {
      if (run > 1) return c.text('done')
      setCookie(c, 'first', '1')
      return c.body(new ReadableStream({ pull: (body) => body.error(new Error('broke')) }))
    }
    const site = orderApp({ retries: 1, backoff: 0 }, { respond })
    site.finish()
    const response = await site.send(json(1, WAIT))
    expect([await response.text(), await cookiesOf(response)]).toEqual(['done', []])
  })
})

describe('a refusal', () => {
  test('is final for follow', async () => {
    const site = orderApp({ maxActivePerScope: 1 })
    await site.submit()
    const response = await follow(`${(await listen(site.app)).url}/orders/north`, json(2))
    expect([response.status, response.headers.get('Location')]).toEqual([429, null])
  })

  test.each([
    [429, { maxActivePerScope: 1 }],
    [503, { limits: { stored: 1 } }],
  ])('with %i has a page and a panel that neither poll nor promise to start', async (status, options) => {
    const site = orderApp({}, { workers: open(options) })
    await site.submit()
    const response = await site.send(json(2, { ...HTML, Referer: 'http://localhost/cart?n=1' }))
    const page = await response.text()
    expect([response.status, response.headers.get('Location')]).toEqual([status, null])
    expect(page).toMatch(/Nothing has been done.*href="\/cart\?n=1".*data-seen="" data-retry-after=""/s)
    expect(page).not.toContain('http-equiv')
    const stylesheet = /stylesheet" href="(.*?)"/.exec(page)[1].replace('&amp;', '&')
    expect((await site.app.request(`/orders/north${stylesheet}`)).headers.get('Content-Type')).toContain(
      'css',
    )

    for (const headers of [panel().headers, BOOSTED]) {
      const fragment = await site.send(json(2, headers))
      expect([fragment.status, fragment.headers.get('HX-Redirect')]).toEqual([200, null])
      const text = await fragment.text()
      expect([text.includes('Nothing has been done'), text.includes('hx-get')]).toEqual([true, false])
    }
  })

  test('comes before the start for a request that could not be held', async () => {
    const site = orderApp({ hold: true }, { workers: open({ limits: { heldPolls: 0 } }) })
    expect(await statusOf(site.send(json(1)))).toBe(503)
    expect((await site.workers.list()).items).toEqual([])
  })
})
