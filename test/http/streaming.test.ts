// A poll that carries many updates, and a response that is sent while it is made.
import { AsyncLocalStorage } from 'node:async_hooks'
import { Hono } from 'hono'
import { compress } from 'hono/compress'
import { etag } from 'hono/etag'
import { streamSSE, streamText } from 'hono/streaming'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { browser, idOf, panel, textOf } from '../support/requests.js'
import { listen } from '../support/server.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { collectUpdates, streamedPoll, writtenIn } from '../support/updates.js'
import { open, skipTime, storage } from '../support/workers.js'

describe('a streamed poll', () => {
  test('passes through compress() and etag() from another process, and sends only new text', async () => {
    const shared = storage()
    const options = { key: () => 'the same on both hosts' }
    const runner = slowApp(options, { workers: open(shared) })
    const web = await slowSite(options, {
      workers: open(shared),
      before: (app) => app.use(compress(), etag()),
    })
    const id = await idOf(runner.app.request('/slow'))
    const job = await runner.job()
    const updates = collectUpdates(await fetch(web.slow, browser(streamedPoll(id))))
    for (const text of ['one ', 'twö ']) {
      job.write(text)
      await expect.poll(() => writtenIn(updates)).toContain(text)
    }
    const had = updates.at(-1).output
    job.write('three')
    await expect.poll(() => writtenIn(updates)).toBe('one twö three')
    expect(updates.filter(({ view }) => view)).toHaveLength(1)

    const resumed = collectUpdates(await fetch(web.slow, { headers: streamedPoll(id, { had, wait: 0 }) }))
    await resumed.ended
    expect(resumed).toMatchObject([
      { worker: { id, state: 'running', progress: {} }, output: { text: 'three', replace: false } },
    ])
    runner.finish()
    await updates.ended
    expect(updates.at(-1)).toEqual({ reload: `.${id}`, succeeded: true })
  })

  test('shares its reads of the output, and is freed when its client leaves', async () => {
    const site = await slowSite()
    const id = await idOf(fetch(site.slow))
    const leaving = new AbortController()
    const all = []
    for (let n = 0; n < 30; n++)
      all.push(
        collectUpdates(await fetch(site.slow, { ...browser(streamedPoll(id)), signal: leaving.signal })),
      )
    const { engine, watcher } = coreOf(site.workers)
    const read = vi.spyOn(engine.chunks, 'read')
    ;(await site.job()).write('for all')
    await expect.poll(() => all.map(writtenIn)).toEqual(Array(30).fill('for all'))
    expect([read.mock.calls.length < 3, watcher.held]).toEqual([true, 30])
    leaving.abort()
    await Promise.allSettled(all.map(({ ended }) => ended))
    await expect.poll(() => watcher.held).toBe(0)
  })

  test('gives each piece of output once to a client that reads ahead, and all of it to one that reads late', async () => {
    const site = slowApp()
    const id = await idOf(site.app.request('/slow'))
    const job = await site.job()
    const poll = () => site.app.request('/slow', { headers: streamedPoll(id) })
    const [eager, late] = [(await poll()).body.getReader(), await poll()]
    const watching = collectUpdates(await poll())
    for (const text of ['on', 'e ']) {
      job.write(text)
      await expect.poll(() => writtenIn(watching)).toContain(text)
    }
    const reads = Promise.all(Array.from({ length: 9 }, () => eager.read()))
    job.write('two')
    await expect.poll(() => writtenIn(watching)).toBe('one two')
    site.finish()

    const readAhead = collectUpdates(
      new Response(new Blob((await reads).flatMap(({ value }) => value ?? []))),
    )
    const readLate = collectUpdates(late)
    await Promise.all([readAhead.ended, readLate.ended])
    expect([writtenIn(readAhead), writtenIn(readLate)]).toEqual(['one two', 'one two'])
  })

  test("draws the app's view as its own visitor, and cannot be had for another's run", async () => {
    const tenant = new AsyncLocalStorage()
    const userOf = (c) => c.req.header('x-user')
    const loading = ({ message }, c) => c.header('X-Late', '1') ?? c.html(`${tenant.getStore()} ${message}`)
    const site = await slowSite(
      { scope: userOf, loading },
      { before: (app) => app.use((c, next) => tenant.run(userOf(c), next)) },
    )
    const id = await idOf(fetch(site.slow, { headers: { 'X-User': 'ada' } }))
    const updates = collectUpdates(await fetch(site.slow, browser({ ...streamedPoll(id), 'X-User': 'ada' })))
    const job = await site.job()
    job.write('secret')
    job.progress({ message: 'later' })
    await expect.poll(() => updates.findLast(({ view }) => view)?.view).toContain('ada later')
    expect(await textOf(fetch(site.slow, browser({ ...streamedPoll(id), 'X-User': 'bob' })))).not.toMatch(
      /secret|later/,
    )
    site.finish()
    await updates.ended
  })
})

/** A model that says each piece when the test lets it, or throws what it is given. */
function model(helper, options, { shared = storage(), vary } = {}) {
  const pieces = [gate(), gate(), gate()]
  const self = { calls: 0, say: (index, error) => pieces[index].open(error) }
  const handler = (c) => {
    self.calls++
    if (vary) c.header('Vary', vary)
    async function write(out) {
      for (const [index, piece] of pieces.entries()) {
        const error = await piece.pass()
        if (error) throw error
        await out.write(`${c.req.header('accept-language') ?? 'é'}${index};`.replace('*', 'é'))
      }
    }
    return helper(c, write, c.var.job.fail)
  }
  // Each process has a port of its own, which is part of the default key.
  const key = vary ? undefined : () => 'one answer'
  const process = () =>
    listen(
      new Hono()
        .use(compress())
        .get('/', open(shared).wrap({ name: 'answer', scope: 'public', key, grace: 0, ...options }, handler)),
    )
  return Object.assign(self, { process })
}

/** Gives an object whose `text` grows with the body. */
function reading(response) {
  const self = { text: '' }
  self.ended = response.body.pipeThrough(new TextDecoderStream()).pipeTo(
    new WritableStream({
      write(text) {
        self.text += text
      },
    }),
  )
  return self
}

test("an unchanged streamText() handler's text is the loading page's output", async () => {
  const answer = model(streamText)
  const { url } = await answer.process()
  const updates = collectUpdates(await fetch(url, browser(streamedPoll(await idOf(fetch(url))))))
  answer.say(0)
  await expect.poll(() => writtenIn(updates)).toBe('é0;')
  expect(await textOf(fetch(url, panel()))).toContain('é0;')
  for (const index of [1, 2]) answer.say(index)
  await updates.ended
  expect([writtenIn(updates), await textOf(fetch(url))]).toEqual(['é0;é1;é2;', 'é0;é1;é2;'])
})

describe.each([streamText, streamSSE])('with hold, %o', (helper) => {
  test('reaches each client live from its first byte, in any process, from one call', async () => {
    const answer = model(helper, { hold: true, ttl: 0 })
    const [here, there] = [await answer.process(), await answer.process()]
    const leaving = new AbortController()
    const first = reading(await fetch(here.url, { signal: leaving.signal }))
    answer.say(0)
    await expect.poll(() => first.text).toBe('é0;')
    leaving.abort()
    await first.ended.catch(() => {})

    const later = [reading(await fetch(here.url)), reading(await fetch(there.url))]
    answer.say(1)
    await expect.poll(() => later.map(({ text }) => text)).toEqual(Array(2).fill('é0;é1;'))
    answer.say(2)
    await Promise.all(later.map(({ ended }) => ended))
    expect([later[0].text, later[1].text, answer.calls]).toEqual(['é0;é1;é2;', 'é0;é1;é2;', 1])
    expect([await textOf(fetch(here.url)), answer.calls]).toEqual(['é0;é1;é2;', 2])
  })

  test('has its connection cut if the attempt fails', async () => {
    const errors = vi.spyOn(console, 'error').mockImplementation(() => {})
    const answer = model(helper, { hold: true, onError: (_, c) => c.text('A page for the error', 404) })
    const client = reading(await fetch((await answer.process()).url))
    answer.say(0)
    await expect.poll(() => client.text).toBe('é0;')
    answer.say(1, new Error('The model failed'))
    await expect(client.ended).rejects.toThrow('terminated')
    expect(client.text).toBe('é0;')
    errors.mockRestore()
  })
})

test('a streamed response with Vary is shown to nobody who does not match it', async () => {
  const answer = model(streamText, { hold: (c) => !!c.req.header('x-hold') }, { vary: 'Accept-Language' })
  const { url } = await answer.process()
  const held = async (language) =>
    reading(await fetch(url, { headers: { 'X-Hold': '1', 'Accept-Language': language } }))
  const clients = [await held('de'), await held('en')]
  const id = await idOf(fetch(url, { headers: { 'Accept-Language': 'fr' } }))
  const updates = collectUpdates(await fetch(url, browser(streamedPoll(id))))
  for (const index of [0, 1, 2]) answer.say(index)
  await Promise.all([updates, ...clients].map(({ ended }) => ended))
  expect([...clients.map(({ text }) => text), writtenIn(updates)]).toEqual([
    'de0;de1;de2;',
    'en0;en1;en2;',
    '',
  ])
})

test('a queued page estimates its wait, and a panel asks less often as it ages', async () => {
  const site = slowApp({ concurrency: 1 })
  await site.app.request('/slow?a')
  await site.job()
  skipTime(600_000)
  site.finish()
  await site.app.request('/slow?b')
  await site.job(2)
  await site.app.request('/slow?c')
  await expect
    .poll(() => textOf(site.app.request('/slow?d', browser())))
    .toContain('Starts in about 15 minutes')

  const interval = async () =>
    Number(/every\D*(\d+)ms/.exec(await textOf(site.app.request('/slow?b', panel())))[1])
  const young = await interval()
  skipTime(120_000)
  expect([young < 10_000, await interval()]).toEqual([true, 20_000])

  skipTime(1_200_000)
  expect(await textOf(site.app.request('/slow?d', browser()))).toContain('Taking longer than usual')
})
