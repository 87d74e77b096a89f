// The link on the page that a download leaves standing.
import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { browser, idOf, patient, statusOf, textOf } from '../support/requests.js'
import { slowApp } from '../support/slow-site.js'
import { open, skipTime } from '../support/workers.js'

const link = (path, ...ids) => `${path}${path.includes('?') ? '&' : '?'}=hono-worker.file.${ids.join('.')}`

async function finishedRun(site, headers) {
  const id = await idOf(site.app.request('/slow', { headers }))
  site.finish()
  await site.app.request('/slow', patient(headers))
  return id
}

test.each([0, 20_000])('with a ttl of %i, it gives its own run after the expiry', async (ttl) => {
  const site = slowApp({ ttl })
  const id = await finishedRun(site)
  skipTime(60_000)
  expect(await textOf(site.app.request(link('/slow', id), browser()))).toContain('Real page 1')
  expect(site.runs).toBe(1)

  // The next visit still gets a run of its own, which does not take the link's place.
  expect(await finishedRun(site)).not.toBe(id)
  expect(await textOf(site.app.request(link('/slow', id), browser()))).toContain('Real page 1')
})

test('it starts nothing once the run is gone, or for a visitor of another scope', async () => {
  const site = slowApp({ ttl: 0, scope: (c) => c.req.header('user') })
  const id = await finishedRun(site, { user: 'ada' })
  const stranger = await site.app.request(link('/slow', id), browser({ user: 'bob' }))
  skipTime(6 * 60_000)
  const late = await site.app.request(link('/slow', id), browser({ user: 'ada' }))
  expect([stranger.status, late.status, site.runs]).toEqual([404, 404, 1])
  expect(await late.text()).toMatch(/href="\.\/slow"[^>]*>Start again/)
})

const vary = (c, next) => {
  c.header('Vary', 'Accept-Language')
  return next()
}

test.each([
  ['the handler', { respond: (c) => c.text('Hei', 200, { Vary: 'Accept-Language' }) }],
  ['middleware', { before: (app) => app.use(vary) }],
])("it never gives another variant's file, with a Vary from %s", async (_, parts) => {
  const site = slowApp({}, parts)
  const id = await finishedRun(site, { 'Accept-Language': 'no' })
  const statusIn = (language) =>
    statusOf(site.app.request(link('/slow', id), browser({ 'Accept-Language': language })))
  expect([await statusIn('no'), await statusIn('fr'), site.runs]).toEqual([200, 404, 1])
})

test('it gives the file of a submission, and of two jobs in turn', async () => {
  const workers = open()
  let runs = 0
  const [first, second] = ['first', 'second'].map((name) => workers.define(name, () => ++runs, { ttl: 0 }))
  const upload = workers.wrap({ name: 'upload', scope: 'public', ttl: 0, grace: 0 }, (c) =>
    c.text(`${++runs}`),
  )
  const app = new Hono()
    .use(workers.submissions())
    .get('/both', first.page({ as: 'a' }), second.page(), (c) => c.text(`${c.var.a} ${c.var.result}`))
    .post('/upload', upload)
  await app.request('/both', patient())
  await app.request('/upload', { method: 'POST', ...patient() })

  const [submission, two, one] = (await workers.list()).items
  expect(await textOf(app.request(link('/both', one.id, two.id), browser()))).toBe('1 2')
  expect(await textOf(app.request(link(submission.url, submission.id), browser()))).toBe('3')
  expect(runs).toBe(3)
})

test('it is labelled in the language of an app that has translated only "download"', async () => {
  const { app } = slowApp({ text: { download: 'Last ned' } })
  expect(await textOf(app.request('/slow', browser()))).toContain('data-download-again="Last ned"')
})
