import { Hono } from 'hono'
import { setCookie } from 'hono/cookie'
import { expect, test, vi } from 'vitest'
import { browser, statusOf, textOf } from '../../support/requests.js'
import { open } from '../../support/workers.js'

function site(handler, options) {
  const workers = open({ backoff: 0 })
  const wrapped = workers.wrap({ name: 'pay', scope: () => 'ada', grace: 10_000, ...options }, handler)
  const app = new Hono().use(workers.submissions()).post('/', wrapped)
  return { workers, app, post: (body, headers) => app.request('/', { method: 'POST', body, headers }) }
}

const FORM = { 'Content-Type': 'application/x-www-form-urlencoded' }

test("a handler may reset its scope's pages, and its key still holds", async () => {
  const handler = vi.fn(async (c) => c.text(`Reset ${await workers.reset({ scope: 'ada' })}`))
  const { workers, post } = site(handler)
  await workers.define('page', () => 1).wait(1, { scope: 'ada' })
  for (const _ of [1, 2]) expect(await textOf(post('a', { 'Idempotency-Key': 'k' }))).toBe('Reset 1')
  expect(handler).toHaveBeenCalledOnce()
  expect(await workers.reset({ scope: 'ada', name: 'pay' })).toBe(1)
})

test('a submissions() that sees no GET throws before the handler runs', async () => {
  const workers = open()
  const handler = vi.fn()
  const app = new Hono()
    .post('/', workers.submissions(), workers.wrap({ name: 'pay', scope: 'public' }, handler))
    .onError((error, c) => c.text(error.message))
  expect(await textOf(app.request('/', { method: 'POST' }))).toContain('Add it with app.use()')
  expect(handler).not.toHaveBeenCalled()
})

test("a public submission's cookies go only to the browser that sent it", async () => {
  const { app, post } = site((c) => setCookie(c, 'session', 'sender') ?? c.text('Signed in'), {
    scope: 'public',
  })
  const { headers } = browser({ 'Sec-Fetch-Mode': 'navigate', 'Sec-Fetch-Site': 'same-origin' })
  const sent = await post('a', headers)
  const [mark] = sent.headers.getSetCookie()[0].split(';')
  const visit = async (more) =>
    (
      await app.request(`/${sent.headers.get('Location')}`, { headers: { ...headers, ...more } })
    ).headers.getSetCookie()
  expect(await visit()).toEqual([])
  expect(await visit({ Cookie: mark })).toEqual([
    expect.stringContaining('Max-Age=0'),
    'session=sender; Path=/',
  ])
})

test('the error for malformed JSON does not quote the body', async () => {
  const { workers, post } = site(async (c) => c.json(await c.req.json()))
  expect(await statusOf(post('{"password":hunter2}', { 'Content-Type': 'application/json' }))).toBe(500)
  const [{ error }] = (await workers.list()).items
  expect([error.name, JSON.stringify(error).includes('hunter2')]).toEqual(['SyntaxError', false])
})

test('a retry gets the form as it was sent', async () => {
  async function handler(c) {
    const form = await c.req.formData()
    const token = form.get('token')
    form.delete('token')
    if (c.var.job.attempt === 1) throw new Error('Busy')
    return c.text(String(token))
  }
  expect(await textOf(site(handler, { retries: 1 }).post('token=t', FORM))).toBe('t')
})

test('forms that differ only outside UTF-8 have different content', async () => {
  const { post } = site((c) => c.text('Done'))
  const send = (body) => statusOf(post(body, { ...FORM, 'Idempotency-Key': 'k' }))
  expect([await send('n=%E9'), await send('n=%E8'), await send('n=%E9')]).toEqual([200, 422, 200])
})
