import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { browser, panel, statusOf, textOf } from '../support/requests.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { open, tempFolder } from '../support/workers.js'

const isHolding = (workers) => expect.poll(() => coreOf(workers).watcher.held).toBe(1)

const destination = (name) => ({ 'Sec-Fetch-Dest': name, Accept: '*/*' })

test.each([
  ...['image', 'video', 'audio', 'script', 'style', 'font', 'worker'].map(destination),
  { 'Sec-Fetch-Dest': 'empty', 'Sec-Fetch-Mode': 'navigate' },
  { Accept: 'text/event-stream' },
  { Accept: 'image/avif,image/webp,*/*;q=0.8' },
  { Accept: 'text/css,*/*;q=0.1' },
])('a client that cannot poll is held by default: %o', async (headers) => {
  const site = slowApp()
  const response = site.app.request('/slow', { headers })
  await isHolding(site.workers)
  site.finish()
  expect(await textOf(response)).toContain('Real page 1')
})

test.each([
  [{}, { Accept: '*/*', 'User-Agent': 'curl/8.5.0' }],
  [{}, { ...destination('empty'), 'Sec-Fetch-Mode': 'cors' }],
  [{}, { Accept: 'text/html,image/avif', 'Sec-Fetch-Dest': 'empty', 'Sec-Fetch-Mode': 'navigate' }],
  [{}, { Accept: 'application/json, text/event-stream' }],
  [{}, { Accept: 'image/png', Prefer: 'wait=0' }],
  [{ hold: false }, destination('image')],
  [{ hold: (c) => c.req.query('download') !== undefined }, destination('image')],
])('with %o, %o keeps its 202', async (options, headers) => {
  expect(await statusOf(slowApp(options).app.request('/slow', { headers }))).toBe(202)
})

test.each([
  ['a browser', browser()],
  ['a panel', panel()],
  ['an API client', { headers: { Prefer: 'wait=0' } }],
  ['HEAD', { method: 'HEAD' }],
])('with hold, %s gets the real response, or an error status', async (_, request) => {
  const site = slowApp({ hold: async () => true })
  const statuses = []
  for (const [run, end] of [site.finish, () => site.fail(new Error('no')), null].entries()) {
    const response = site.app.request(`/slow?run=${run}`, request)
    const { id } = await site.job(run + 1)
    await (end ? end() : site.workers.cancel(id))
    statuses.push(await statusOf(response))
  }
  expect(statuses).toEqual([200, 500, 410])
})

test('a held request outlasts a retry and a reset', async () => {
  const site = await slowSite({ hold: true, retries: 1, backoff: 0 })
  const response = fetch(site.slow)
  site.fail(new Error('no'))
  await site.workers.reset((await site.job(2)).id)
  await site.job(3)
  site.finish()
  expect(await textOf(response)).toContain('Real page 3')
})

test('one that cannot be held gets 503, never 202', async () => {
  const full = slowApp({ hold: true }, { workers: open({ limits: { heldPolls: 0 } }) })
  const refused = await full.app.request('/slow')
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '2'])

  const closing = slowApp({ hold: true })
  const response = closing.app.request('/slow')
  await isHolding(closing.workers)
  await closing.workers.close({ timeout: 0 })
  expect(await statusOf(response)).toBe(503)
})

test('it is an option of .page() too, and a prefetch still starts nothing', async () => {
  const workers = open()
  const end = gate()
  const app = new Hono().get('/', workers.define('job', end.pass).page({ hold: true }), (c) =>
    c.text(c.var.result),
  )
  expect(await statusOf(app.request('/', browser({ 'Sec-Purpose': 'prefetch' })))).toBe(503)
  expect((await workers.list()).items).toEqual([])
  const response = app.request('/')
  await isHolding(workers)
  end.open('result')
  expect(await textOf(response)).toBe('result')
})

test.skipIf(!findProgram('curl'))('curl -O saves the file', async () => {
  const site = await slowSite({ hold: true })
  const cwd = tempFolder()
  const saved = promisify(execFile)(findProgram('curl'), ['--noproxy', '*', '-O', site.slow], { cwd })
  await isHolding(site.workers)
  site.finish()
  await saved
  expect(readFileSync(join(cwd, 'slow'), 'utf8')).toBe('<h1>Real page 1</h1>')
})
