// `abandonAfter`, as each kind of client meets it.
import { Hono } from 'hono'
import { streamText } from 'hono/streaming'
import { expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { aborted, gate } from '../support/gate.js'
import { browser, idOf, panel, patient, script, statusOf, textOf } from '../support/requests.js'
import { slowApp } from '../support/slow-site.js'
import { collectUpdates, streamedPoll } from '../support/updates.js'
import { open, skipTime, storage } from '../support/workers.js'

const MINUTE = 60_000

const recordOf = (workers, id) => coreOf(workers, 'workers').engine.records.get(id)
const keptUntil = async (workers, id) => (await recordOf(workers, id)).keepUntil

/** Each asks once, and gives the milliseconds until it has been told to ask again. */
const CLIENTS = {
  async 'an API client'(app) {
    return (await app.request('/slow')).headers.get('Retry-After') * 1000
  },
  async 'a panel'(app) {
    return Number(/every (\d+)ms/.exec(await textOf(app.request('/slow', panel())))[1])
  },
  async 'a page without its script'(app, id) {
    const page = await textOf(app.request(`/slow?=hono-worker.follow.${id}`, browser()))
    return /http-equiv="refresh" content="(\d+)/.exec(page)[1] * 1000
  },
  async 'a hidden page'(app, id) {
    const updates = collectUpdates(await app.request('/slow', browser(streamedPoll(id, { wait: 0 }))))
    await updates.ended
    return Number(/data-longest-pause="(\d+)/.exec(updates[0].view)[1])
  },
}

test.each(Object.keys(CLIENTS))(
  'for %s in another process, the time runs from its next poll',
  async (client) => {
    const shared = { ...storage(), lease: 60 * MINUTE }
    const [first, second] = [1, 2].map(() => slowApp({ abandonAfter: 4000 }, { workers: open(shared) }))
    const id = await idOf(first.app.request('/slow'))
    await first.job()
    // An old run is polled slowly.
    await coreOf(first.workers, 'workers').engine.transitions.retain(id, {
      until: Date.now() + 3 * MINUTE + 3000,
    })
    skipTime(3 * MINUTE)

    const before = Date.now()
    const pause = await CLIENTS[client](second.app, id)
    expect(await keptUntil(first.workers, id)).toBeGreaterThanOrEqual(before + pause + 4000)
    expect(await keptUntil(first.workers, id)).toBeLessThan(Date.now() + pause + 5000)
  },
)

test('what everyone has left is reset, and what is held, streamed or read live goes on', async () => {
  const workers = open()
  const stopped = []
  const end = gate()
  const work = (name, { signal }) => {
    signal.addEventListener('abort', () => stopped.push(name))
    return Promise.race([end.pass(), aborted(signal)])
  }
  const options = { scope: 'public', abandonAfter: 2000, grace: 0 }
  const handler = async (c) => c.text(await work(c.req.path, c.var.job))
  const defined = workers.define('defined', work, { abandonAfter: 2000 })
  const live = (c) =>
    streamText(c, async (out) => {
      await out.write('Begun, ')
      await out.write(await work(c.req.path, c.var.job))
    })
  const app = new Hono()
    .use(workers.submissions())
    .get('/wrapped/:n', workers.wrap({ name: 'wrapped', ...options }, handler))
    .get('/live/:n', workers.wrap({ name: 'live', ...options, hold: true }, live))
    .get('/defined/:n', defined.page({ input: (c) => c.req.path, grace: 0 }), (c) => c.text(c.var.result))
    .post('/posted/:n', workers.wrap({ name: 'posted', ...options }, handler))

  const staying = [
    app.request('/wrapped/held', patient()),
    app.request('/defined/held', patient()),
    app.request('/posted/held', { method: 'POST', ...patient() }),
    await app.request('/live/read'),
  ].map(textOf)
  const followed = await idOf(app.request('/wrapped/streamed'))
  const updates = collectUpdates(await app.request('/wrapped/streamed', { headers: streamedPoll(followed) }))

  // These come later, so the others would have been reset first.
  await app.request('/wrapped/left')
  await app.request('/defined/left')
  const posted = await app.request('/posted/left', { method: 'POST' })
  await (await app.request('/live/left')).body.cancel()
  const cut = await idOf(app.request('/wrapped/cut'))
  await (await app.request('/wrapped/cut', { headers: streamedPoll(cut) })).body.cancel()

  await expect
    .poll(() => stopped.toSorted())
    .toEqual(['/defined/left', '/live/left', '/posted/left', '/wrapped/cut', '/wrapped/left'])
  expect(await statusOf(app.request(`/posted/left${posted.headers.get('Location')}`))).toBe(404)
  end.open('done')
  expect(await Promise.all(staying)).toEqual(['done', 'done', 'done', 'Begun, done'])
  await updates.ended
  expect(updates.at(-1).succeeded).toBe(true)
})

test("a visitor's Retry can be abandoned too, and a prefetch keeps nothing", async () => {
  const site = slowApp({ abandonAfter: MINUTE }, { workers: open({ lease: 60 * MINUTE }) })
  site.fail(new Error('No'))
  const failed = await idOf(site.app.request('/slow', patient()))
  await site.app.request('/slow', script(`retry.${failed}`))
  const { id } = await site.job(2)
  const until = await keptUntil(site.workers, id)
  expect(until).toBeLessThan(Date.now() + 2 * MINUTE)

  skipTime(MINUTE / 2)
  await site.app.request('/slow', browser({ 'Sec-Purpose': 'prefetch' }))
  expect(await keptUntil(site.workers, id)).toBe(until)
})

test('a stale refresh is background work that nobody can abandon, until a visitor has to wait for it', async () => {
  const options = { ttl: MINUTE, staleWhileRevalidate: MINUTE, abandonAfter: 1000 }
  const site = slowApp(options, { workers: open({ lease: 60 * MINUTE }) })
  site.finish()
  await site.app.request('/slow', patient())
  skipTime(1.5 * MINUTE)
  await site.app.request('/slow')
  const { id } = await site.job(2)
  expect(await textOf(site.app.request('/slow'))).toContain('Real page 1')
  expect((await recordOf(site.workers, id)).background).toBe(true)

  skipTime(MINUTE)
  expect(await idOf(site.app.request('/slow'))).toBe(id)
  expect((await recordOf(site.workers, id)).background).toBe(false)
  expect(await keptUntil(site.workers, id)).toBeGreaterThan(Date.now() + 60 * MINUTE)
})

test('a panel rests in a hidden tab only on a route without the option', async () => {
  const poll = ({ app }) => textOf(app.request('/slow', panel({ 'Hono-Worker-Panel': 'hw1.yes' })))
  expect(await poll(slowApp())).toContain('document.hidden')
  expect(await poll(slowApp({ abandonAfter: MINUTE }))).not.toContain('document.hidden')
})
