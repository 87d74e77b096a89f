import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { browser, idOf, patient, statusOf, textOf } from '../support/requests.js'
import { open, recordingLogger, skipTime } from '../support/workers.js'

/** A page that says which language it was made for, and in which run. */
function site({ vary = 'Accept-Language', hold, ...options } = {}) {
  const workers = open()
  let runs = 0
  const handler = async (c) => {
    const run = ++runs
    await hold?.pass()
    return c.text(`${c.req.header('accept-language')} ${run}`, 200, {
      Vary: typeof vary === 'function' ? vary(c) : vary,
    })
  }
  const app = new Hono().get(
    '/',
    workers.wrap({ name: 'page', scope: 'public', grace: 0, ...options }, handler),
  )
  const read = (language, more) => textOf(app.request('/', patient({ 'Accept-Language': language, ...more })))
  return { app, workers, read }
}

test('each value of a header in Vary has one run, which is reused', async () => {
  const { read } = site()
  const pages = []
  for (const language of ['de', 'en', 'de', 'fr', 'en']) pages.push(await read(language))
  expect(pages).toEqual(['de 1', 'en 2', 'de 1', 'fr 3', 'en 2'])
})

test("someone who joins a run before its Vary is known does not get the other's page", async () => {
  const hold = gate()
  const { app, read } = site({ hold })
  const german = read('de')
  await hold.reached
  const english = [read('en'), read('en')]
  const id = await idOf(app.request('/', { headers: { 'Accept-Language': 'fr' } }))
  hold.open()
  expect(await Promise.all([german, ...english])).toEqual(['de 1', 'en 2', 'en 2'])
  expect(await read('fr', { 'Hono-Worker': `follow.${id}` })).toBe('fr 3')
  expect(await read('it', { Accept: 'text/html', Cookie: `hono-worker-ticket-a=.${id}` })).toBe('it 4')
})

test('a variant may vary on more than the first page did', async () => {
  const vary = (c) =>
    c.req.header('accept-language') === 'de' ? 'Accept-Language' : 'Accept-Language, X-Theme'
  const { read } = site({ vary })
  const pages = [await read('de')]
  for (const theme of ['dark', 'light', 'dark', 'light']) pages.push(await read('en', { 'X-Theme': theme }))
  expect(pages).toEqual(['de 1', 'en 2', 'en 3', 'en 2', 'en 3'])
})

test('a stale page goes only to those who match it, and is refreshed for them', async () => {
  const { read } = site({ ttl: 60_000, staleWhileRevalidate: Infinity })
  await read('de')
  skipTime(120_000)
  expect([await read('en'), await read('de')]).toEqual(['en 2', 'de 1'])
  await expect.poll(() => read('de')).toBe('de 3')
})

test('Vary: * is never shared, and each request is held for a run of its own', async () => {
  const { app, read } = site({ vary: '*' })
  expect([await read('de'), await read('de')]).toEqual(['de 1', 'de 2'])
  expect(await textOf(app.request('/', browser({ 'Accept-Language': 'en' })))).toBe('en 3')
})

test("a variant's URL from someone's address bar does not give their page", async () => {
  const { app, read } = site()
  await read('de')
  const url = `/?=hono-worker.follow.${await idOf(app.request('/', { headers: { 'Accept-Language': 'en' } }))}`
  await read('en')
  expect(await statusOf(app.request(url, browser({ 'Accept-Language': 'en' })))).toBe(303)
  expect(await textOf(app.request(url, browser({ 'Accept-Language': 'fr' })))).toBe('fr 3')
})

test('Vary from c.header() counts when the handler returns a Response of its own', async () => {
  const handler = (c) => c.header('Vary', 'Cookie') ?? new Response(c.req.header('cookie'))
  const app = new Hono().get('/', open().wrap({ name: 'page', scope: 'public' }, handler))
  for (const Cookie of ['user=ada', 'user=bob'])
    expect(await textOf(app.request('/', patient({ Cookie })))).toBe(Cookie)
})

test("a key sees a boosted link as the handler does, so panels do not get the link's whole page", async () => {
  const isPanel = (c) => String(c.req.header('hx-request'))
  const app = new Hono().get(
    '/',
    open().wrap({ name: 'page', scope: 'public', key: isPanel }, (c) => c.text(isPanel(c))),
  )
  expect(await textOf(app.request('/', patient({ 'HX-Request': 'true', 'HX-Boosted': 'true' })))).toBe(
    'undefined',
  )
  expect(await textOf(app.request('/', patient({ 'HX-Request': 'true' })))).toBe('true')
})

test('a header that changes with every request still lets the page arrive', async () => {
  const { app, read } = site({ vary: 'Cookie' })
  await read('de', { Cookie: 'session=1' })
  const id = await idOf(app.request('/', { headers: { 'Accept-Language': 'en', Cookie: 'session=2' } }))
  expect(await read('en', { Accept: 'text/html', Cookie: `session=3; hono-worker-ticket-a=.${id}` })).toBe(
    'en 2',
  )
  // Another request of that browser is not the tab that waited.
  expect(await read('fr', { Cookie: `session=4; hono-worker-ticket-a=.${id}` })).toBe('fr 3')
})

test('our own cookies and Accept-Encoding make no variant', async () => {
  const { read } = site({ vary: 'Cookie, Accept-Encoding' })
  await read('de', { Cookie: 'a=1', 'Accept-Encoding': 'br' })
  expect(await read('de', { Cookie: 'hono-worker-saved=.x; a=1; hono-worker-ticket-a=.x' })).toBe('de 1')
})

test('HEAD starts no variant', async () => {
  const { app, read, workers } = site()
  await read('de')
  expect(await statusOf(app.request('/', { method: 'HEAD' }))).toBe(202)
  expect((await workers.list()).items).toHaveLength(1)
})

test('with a key, the key alone decides', async () => {
  const { read } = site({ key: () => 'one page' })
  expect([await read('de'), await read('en')]).toEqual(['de 1', 'de 1'])
})

test.each([
  ['public', 'public', 1],
  ['scoped', () => 'ada', 0],
])('a %s page that calls itself private', async (_, scope, warnings) => {
  const logger = recordingLogger()
  const handler = (c) => c.text('page', 200, { 'Cache-Control': 'max-age=5, Private' })
  const app = new Hono().get('/:n', open({ logger }).wrap({ name: 'page', scope }, handler))
  for (const path of ['/1', '/2']) await app.request(path, patient())
  expect(logger.lines.filter(({ message }) => message.includes('Cache-Control: private'))).toHaveLength(
    warnings,
  )
})
