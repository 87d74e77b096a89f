// A `Vary` that middleware sets before the wrapped handler.
import { Hono } from 'hono'
import { streamText } from 'hono/streaming'
import { validator } from 'hono/validator'
import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { digest } from '../../src/jobs/identity.js'
import { packResponse } from '../../src/jobs/stored-response.js'
import { gate } from '../support/gate.js'
import { browser, idOf, panel, patient, script, statusOf, textOf } from '../support/requests.js'
import { open, storage } from '../support/workers.js'

const NORTH = { 'X-Shop': 'north' }
const SOUTH = { 'X-Shop': 'south' }
const PROXIED = {
  Referer: 'http://shop.test/app/',
  'X-Forwarded-Host': 'shop.test',
  'X-Forwarded-Prefix': '/app',
}

/** Says whose page it makes, in its output and then in its response. */
function shop({ vary = () => 'X-Shop', workers = open(), respond, ...options } = {}) {
  const site = { workers, end: gate(), runs: 0 }
  const app = new Hono().use((c, next) => c.header('Vary', vary(c)) ?? next())
  const handler = async (c) => {
    const page = `${c.req.valid('header').shop} ${++site.runs}`
    c.var.job.write(`orders of ${page}`)
    if (respond) return respond(c, page, site)
    await site.end.pass()
    return c.text(page)
  }
  app.get(
    '/',
    validator('header', (all) => ({ shop: all['x-shop'] })),
    workers.wrap({ name: 'page', scope: 'public', grace: 0, ...options }, handler),
  )
  return Object.assign(site, {
    get: (init, query = '') => app.request(`/${query}`, init),
    start: (headers) => idOf(app.request('/', { headers })),
    read: (headers) => textOf(app.request('/', patient(headers))),
  })
}

const following = (id) => `?=hono-worker.follow.${id}`

test('each value has one run, however the handler comes by the header', async () => {
  const site = shop()
  site.end.open()
  const pages = []
  for (const headers of [NORTH, SOUTH, {}, NORTH, SOUTH]) pages.push(await site.read(headers))
  expect(pages).toEqual(['north 1', 'south 2', 'undefined 3', 'north 1', 'south 2'])
})

test('a held stream that reads the header late is not shared', async () => {
  const respond = (c, _, { end }) =>
    streamText(c, (out) => end.pass().then(() => out.write(c.req.header('x-shop'))))
  const site = shop({ hold: true, respond })
  const responses = [await site.get({ headers: NORTH }), await site.get({ headers: SOUTH })]
  site.end.open()
  expect(await Promise.all(responses.map(textOf))).toEqual(['north', 'south'])
})

test('nor is live output, or a failure', async () => {
  const site = shop()
  const id = await site.start(NORTH)
  await expect.poll(() => textOf(site.get(panel(NORTH)))).toContain('orders of north 1')
  expect(await textOf(site.get(panel(SOUTH)))).not.toContain('north')
  await site.workers.cancel(id)
  expect([
    await statusOf(site.get({ headers: NORTH })),
    await statusOf(site.get({ headers: SOUTH })),
  ]).toEqual([410, 202])
})

test("a Vary that is copied from one request does not change the others' pages", async () => {
  const site = shop({ vary: (c) => c.req.header('vary') ?? 'X-Shop' })
  site.end.open()
  for (const Vary of ['X-Other', '*', ',', 'Accept-Encoding']) await site.read({ ...SOUTH, Vary })
  const pages = [
    await site.read(NORTH),
    await site.read({ ...NORTH, 'X-Other': '1' }),
    await site.read(SOUTH),
  ]
  expect(pages).toEqual(['north 4', 'north 4', 'south 5'])
})

test('with a key, the key alone decides', async () => {
  const site = shop({ key: () => 'one page' })
  site.end.open()
  expect([await site.read(NORTH), await site.read(SOUTH)]).toEqual(['north 1', 'north 1'])
})

test('with Vary: *, each request is held for a run of its own', async () => {
  const site = shop({ vary: () => '*' })
  site.end.open()
  for (const page of ['north 1', 'north 2']) expect(await textOf(site.get(browser(NORTH)))).toBe(page)
})

describe('a client whose headers change', () => {
  const rolling = () => 'Accept, Cookie'
  const cookie = (n, more = '') => ({ ...NORTH, Cookie: `session=${n}${more}` })

  test.each([
    ['an API client', (id) => [patient(cookie(3)), following(id)]],
    ['a panel', (id) => [panel({ ...cookie(3), 'Hono-Worker': `follow.${id}` })]],
    ['a reloading tab', (id) => [browser(cookie(3, `; hono-worker-ticket-a=.${id}`))]],
    [
      'a page with no script',
      (id) => [browser({ ...cookie(3), 'Sec-Fetch-Site': 'same-origin' }), following(id)],
    ],
    ['the same over HTTP', (id) => [browser({ ...cookie(3), Referer: 'http://localhost/' }), following(id)]],
    ['the same behind a proxy', (id) => [browser({ ...cookie(3), ...PROXIED }), following(id)]],
  ])('keeps its run: %s', async (_, requestFor) => {
    const respond = (c, page, { end }) => end.pass().then(() => c.text(page, 200, { Vary: 'Cookie' }))
    const site = shop({ vary: rolling, respond })
    const id = await site.start(cookie(1))
    await site.end.reached
    expect(await statusOf(site.get(script(`poll.${id}`, cookie(2))))).toBe(202)
    site.end.open()
    await expect.poll(async () => (await site.workers.get(id)).state).toBe('succeeded')
    expect([await textOf(site.get(...requestFor(id))), site.runs]).toEqual(['north 1', 1])
  })

  test("gets a page though the handler's own Vary changes too", async () => {
    const site = shop({ vary: rolling, respond: (c, page) => c.text(page, 200, { Vary: 'X-Turn' }) })
    const turn = (n, more) => ({ ...cookie(n), 'X-Turn': String(n), ...more })
    let id = await site.start(turn(1))
    await expect.poll(async () => (await site.workers.get(id)).state).toBe('succeeded')
    id = await site.start(turn(2, { 'Hono-Worker': `follow.${id}` }))
    expect(await site.read(turn(3, { 'Hono-Worker': `follow.${id}` }))).toBe('north 2')
  })

  test.each([
    {},
    { 'Sec-Fetch-Site': 'cross-site' },
    { 'Sec-Fetch-Site': 'same-origin', 'Sec-Fetch-User': '?1' },
    { Referer: 'http://localhost/forum' },
  ])('is not someone who was passed its URL, with %o', async (headers) => {
    const site = shop()
    const id = await site.start(NORTH)
    const passedOn = site.get(browser({ ...SOUTH, ...headers }), following(id))
    await expect.poll(() => site.runs).toBe(2)
    site.end.open()
    expect(await textOf(passedOn)).toBe('south 2')
  })

  test('does not make the page of others by a Retry', async () => {
    const site = shop()
    const id = await site.start(NORTH)
    await site.end.reached
    await site.workers.cancel(id)
    site.end.open()
    expect(await site.read({ ...SOUTH, 'Hono-Worker': `retry.${id}` })).toBe('south 2')
    expect(await site.read(NORTH)).toBe('north 3')
  })

  test.each([
    ['running', {}, 0],
    ['queued', { concurrency: 1 }, 1],
  ])('nor by resuming a run that was %s at a deploy', async (_, options, ahead) => {
    const shared = storage()
    const old = shop({ workers: open(shared), ...options })
    if (ahead) await old.start({ 'X-Shop': 'east' })
    const id = await old.start(NORTH)
    await old.end.reached
    await old.workers.close({ timeout: 0 })
    const site = shop({ workers: open(shared) })
    site.end.open()
    expect(await site.read({ ...SOUTH, 'Hono-Worker': `follow.${id}` })).toBe('south 1')
    expect(await site.read(NORTH)).toBe('north 2')
    expect((await site.workers.get(id)).state).toBe('succeeded')
  })

  test('is told to reload after a deploy, so that its visit resumes the run', async () => {
    const shared = storage()
    const visit = { ...NORTH, Accept: 'text/html, */*' }
    const old = shop({ workers: open(shared), vary: rolling })
    await old.get({ headers: visit })
    await old.end.reached
    const [{ id }] = (await old.workers.list()).items
    await old.workers.close({ timeout: 0 })
    const site = shop({ workers: open(shared), vary: rolling })
    site.end.open()
    const poll = await site.get(script(`poll.${id}`, NORTH))
    expect([poll.headers.get('hono-worker'), site.runs]).toEqual([`reload.${id}`, 0])
    expect(await site.read({ ...visit, Cookie: `hono-worker-ticket-a=.${id}` })).toBe('north 1')
    expect((await site.workers.list()).items).toMatchObject([{ id, attempt: 2 }])
  })
})

test('a page that 0.2.0 stored under the plain key reaches only those who match it', async () => {
  const site = shop({ vary: (c) => c.req.header('x-vary') })
  const id = await site.start(NORTH)
  await site.end.reached
  const { records, transitions } = coreOf(site.workers).engine
  const result = packResponse({
    status: 200,
    headers: {},
    body: Buffer.from('stored for north'),
    upstreamVary: 'x-shop',
    variant: digest('[["x-shop","north"]]'),
  })
  await transitions.saveOutcome(await records.get(id), { type: 'succeeded', result })
  site.end.open()
  const follows = { 'X-Vary': 'X-Shop', 'Hono-Worker': `follow.${id}` }
  expect([
    await site.read({ ...NORTH, ...follows }),
    await site.read({ ...SOUTH, ...follows }),
    await site.read({ ...SOUTH, 'X-Vary': 'X-Shop' }),
    await site.read(SOUTH),
  ]).toEqual(['stored for north', 'south 2', 'south 2', 'south 3'])
})
