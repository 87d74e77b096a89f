import { describe, expect, test } from 'vitest'
import { browser, idOf, panel, patient, script, statusOf } from '../support/requests.js'
import { slowApp } from '../support/slow-site.js'

const ADA = { 'X-User': 'ada' }

async function adasRun(state, options) {
  const before = (app) => app.use((c, next) => (c.req.header('x-user') ? next() : c.text('Log in', 401)))
  const site = slowApp({ scope: (c) => c.req.header('x-user'), cancellable: true, ...options }, { before })
  const id = await idOf(site.app.request('/slow', { headers: ADA }))
  ;(await site.job()).progress({ message: 'for Ada alone' })
  if (state === 'failed') site.fail(new Error('no'))
  if (state === 'succeeded') site.finish()
  await expect
    .poll(() => site.workers.get(id))
    .toMatchObject({ state, progress: { message: 'for Ada alone' } })

  const snapshot = await site.workers.get(id)
  const assertUntouched = async () => {
    expect(await site.workers.get(id)).toEqual(snapshot)
    if (state !== 'succeeded') expect(await idOf(site.app.request('/slow', { headers: ADA }))).toBe(id)
  }
  return { site, id, assertUntouched }
}

describe.each(['running', 'failed', 'succeeded'])('a Worker that is %s', (state) => {
  test.each([
    ['another user', { 'X-User': 'bob' }],
    ['nobody', {}],
  ])('is out of reach for %s, even with its id', async (_, who) => {
    const { site, id, assertUntouched } = await adasRun(state)
    const from = { ...who, 'Sec-Fetch-Site': 'same-origin' }
    const requests = [['/slow', browser({ ...from, Cookie: `hono-worker-ticket-a=.${id}` })]]
    for (const verb of ['poll', 'follow', 'cancel', 'retry']) {
      for (const written of [`${verb}.${id}`, `${verb}.${id}.${id}`]) {
        const header = { ...from, 'Hono-Worker': written }
        requests.push(['/slow', browser(header)], ['/slow', panel(header)], ['/slow', { headers: header }])
        requests.push([`/slow?=hono-worker.${written}`, browser(from)])
      }
    }
    for (const [url, request] of requests) {
      const response = await site.app.request(url, request)
      const everything = JSON.stringify([...response.headers]) + (await response.text())
      expect(everything).not.toMatch(new RegExp(`for Ada alone|Real page 1|went wrong|${id}`))
    }
    await assertUntouched()
  })
})

describe.each([
  ['cancel', 'running'],
  ['retry', 'failed'],
])('%s', (verb, state) => {
  test.each([
    ['another site', { 'Sec-Fetch-Site': 'cross-site' }],
    ['a sibling site', { 'Sec-Fetch-Site': 'same-site' }],
    ['a link in an email', { 'Sec-Fetch-Site': 'none' }],
    ['another site over plain HTTP', { Referer: 'http://other.test/slow' }],
    ['a page that hides where it is', {}],
    ['a prefetch', { 'Sec-Fetch-Site': 'same-origin', 'Sec-Purpose': 'prefetch' }],
  ])('by link is refused from %s', async (_, from) => {
    const { site, id, assertUntouched } = await adasRun(state)
    const status = await statusOf(
      site.app.request(`/slow?=hono-worker.${verb}.${id}`, browser({ ...ADA, ...from })),
    )
    expect(status).toBe(from['Sec-Purpose'] ? 503 : 403)
    await assertUntouched()
  })

  test('by header is refused from another origin that CORS lets through', async () => {
    const { site, id, assertUntouched } = await adasRun(state)
    const request = script(`${verb}.${id}`, { ...ADA, Origin: 'http://other.test' })
    expect(await statusOf(site.app.request('/slow', request))).toBe(403)
    await assertUntouched()
  })

  test('by link works behind two proxies, over plain HTTP', async () => {
    const { site, id } = await adasRun(state)
    const from = { ...ADA, Referer: 'http://shop.test/slow', 'X-Forwarded-Host': 'shop.test, inner' }
    expect(await statusOf(site.app.request(`/slow?=hono-worker.${verb}.${id}`, browser(from)))).toBe(303)
  })

  test('works for an API client that owns the Worker', async () => {
    const { site, id } = await adasRun(state)
    if (verb === 'retry') site.finish()
    const response = await site.app.request('/slow', patient({ ...ADA, 'Hono-Worker': `${verb}.${id}` }))
    expect(response.status).toBe(verb === 'cancel' ? 410 : 200)
  })
})

test('a route that is not cancellable refuses to cancel', async () => {
  const { site, id, assertUntouched } = await adasRun('running', { cancellable: false })
  expect(await statusOf(site.app.request('/slow', script(`cancel.${id}`, ADA)))).toBe(403)
  await assertUntouched()
})

test('Retry does not rerun a Worker that succeeded, and two Retries make one run', async () => {
  const good = await adasRun('succeeded')
  await good.site.app.request('/slow', script(`retry.${good.id}`, ADA))
  expect((await good.site.workers.list()).items).toHaveLength(1)

  const { site, id } = await adasRun('failed')
  await Promise.all([1, 2].map(() => site.app.request('/slow', script(`retry.${id}`, ADA))))
  expect((await site.workers.list()).items).toHaveLength(2)
})
