import { Hono } from 'hono'
import { expect, test, vi } from 'vitest'
import { patient, statusOf, textOf } from '../support/requests.js'
import { slowApp } from '../support/slow-site.js'
import { open } from '../support/workers.js'

test('meta is worked out for the request that starts a Worker, and for no other', async () => {
  const meta = vi.fn(async (c) => ({ by: c.req.header('user'), on: new Date(0) }))
  const site = slowApp({ meta })
  for (const user of ['ada', 'bob']) await site.app.request('/slow', { headers: { user } })
  site.finish()
  for (const user of ['cy', 'di']) await site.app.request('/slow', patient({ user }))
  expect((await site.workers.list()).items.map(({ meta }) => meta)).toEqual([{ by: 'ada', on: new Date(0) }])
  expect(meta).toHaveBeenCalledOnce()
})

test("a submission's meta can read the body, and so can its handler", async () => {
  const workers = open()
  const meta = async (c) => (await c.req.parseBody()).file.name
  const handler = async (c) => c.text(await (await c.req.parseBody()).file.text())
  const app = new Hono()
    .use(workers.submissions())
    .post('/', workers.wrap({ name: 'import', scope: 'public', meta }, handler))
  const body = new FormData()
  body.set('file', new File(['bolt,2'], 'parts.csv'))
  expect(await textOf(app.request('/', { method: 'POST', body, ...patient() }))).toBe('bolt,2')
  expect((await workers.list()).items[0].meta).toBe('parts.csv')
})

test('meta that is too large goes to the error handler, and starts nothing', async () => {
  const before = (app) => app.onError((error, c) => c.text(error.message, 500))
  const site = slowApp({ meta: () => 'x'.repeat(5000) }, { before })
  const response = await site.app.request('/slow')
  expect([await statusOf(response), site.runs]).toEqual([500, 0])
  expect(await response.text()).toMatch(/"meta".*"slow".*4096/)
})

test('meta has to be a function, and belongs to define() rather than page()', () => {
  expect(() => slowApp({ meta: {} })).toThrow(/"meta".*function/)
  const job = open().define('job', () => {})
  expect(() => job.page({ meta: () => 1 })).toThrow(/"meta".*define\(\)/)
})
