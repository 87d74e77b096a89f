import { Hono } from 'hono'
import { etag } from 'hono/etag'
import { NONCE, secureHeaders } from 'hono/secure-headers'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { CHUNK_SIZE } from '../../src/engine/chunks.js'
import { hashOf, inPieces, MB, patterned } from '../support/bytes.js'
import { gate } from '../support/gate.js'
import { patient, statusOf } from '../support/requests.js'
import { listen } from '../support/server.js'
import { open } from '../support/workers.js'

/** Each run exports other bytes. */
function exporting(size, { workers = open(), before, ...options } = {}) {
  let runs = 0
  const app = new Hono()
  before?.(app)
  app.get(
    '/',
    workers.wrap({ name: 'export', scope: 'public', ...options }, (c) =>
      c.body(inPieces(patterned(size, ++runs))),
    ),
  )
  const get = (headers, method) => app.request('/', { ...patient(headers), method })
  return {
    app,
    workers,
    get,
    chunks: coreOf(workers).engine.chunks,
    worker: async () => (await workers.list()).items[0],
  }
}

describe.each([CHUNK_SIZE, CHUNK_SIZE + 1, 2 * CHUNK_SIZE, 5 * MB])('a response of %d bytes', (size) => {
  test('is served whole and in ranges, and is bytes in its Worker', async () => {
    const site = exporting(size)
    const { url } = await listen(site.app)
    const bytes = patterned(size, 1)
    const whole = await fetch(url, patient())
    expect([whole.headers.get('content-length'), await hashOf(whole.body)]).toEqual([
      String(size),
      await hashOf(bytes),
    ])
    for (const [start, end] of [
      [0, 1],
      [CHUNK_SIZE - 2, CHUNK_SIZE],
      [1000, size],
      [size - 1, size],
    ]) {
      const part = await fetch(url, { headers: { Range: `bytes=${start}-${end - 1}` } })
      expect([part.status, await hashOf(part.body)]).toEqual([206, await hashOf(bytes.subarray(start, end))])
    }
    const { body } = (await site.worker()).result
    expect([body.constructor, await hashOf(body)]).toEqual([Uint8Array, await hashOf(bytes)])
  })
})

test('one past 32 MiB is stored by default, and is a stream in its Worker', async () => {
  const site = exporting(34 * MB)
  const expected = await hashOf(patterned(34 * MB, 1))
  expect(await hashOf((await site.get()).body)).toBe(expected)
  const { body } = (await site.worker()).result
  expect([body instanceof ReadableStream, await hashOf(body)]).toEqual([true, expected])
})

test('it is read only as fast as its client takes it, and not at all for HEAD, etag() or a 304', async () => {
  const site = exporting(5 * MB, { before: (app) => app.use(etag()) })
  const read = vi.spyOn(site.chunks, 'read')
  const response = await site.get()
  await site.get({}, 'HEAD')
  expect(await statusOf(site.get({ 'If-None-Match': response.headers.get('etag') }))).toBe(304)
  expect(read).toHaveBeenCalledTimes(0)
  const reader = response.body.getReader()
  await reader.read()
  await site.get({}, 'HEAD')
  expect(read).toHaveBeenCalledTimes(1)
  await reader.cancel()
})

test('a download that is resumed after a reset gets all of the new file', async () => {
  const site = exporting(5 * MB)
  const resume = { Range: 'bytes=1000-', 'If-Range': (await site.get()).headers.get('etag') }
  expect(await statusOf(site.get(resume))).toBe(206)
  await site.workers.reset((await site.worker()).id)
  const again = await site.get(resume)
  expect([again.status, await hashOf(again.body)]).toEqual([200, await hashOf(patterned(5 * MB, 2))])
})

test('a reader that stalls outlasts an expiry and a reset, and one that had not begun gets an error', async () => {
  const workers = open()
  const [expiring, reset] = [
    exporting(5 * MB, { workers, name: 'a', ttl: 0, linger: 1000 }),
    exporting(5 * MB, { workers, name: 'b' }),
  ]
  const readers = []
  for (const site of [expiring, reset]) {
    const { body } = await site.get()
    const reader = body.getReader()
    readers.push({ body, first: (await reader.read()).value })
    reader.releaseLock()
  }
  await workers.reset((await reset.worker()).id)

  // This one is released last, and nobody is reading it. Once it has gone, so would the others have.
  const unread = await reset.get()
  const read = vi.spyOn(reset.chunks, 'read')
  await (await reset.get({ Range: 'bytes=0-0' })).arrayBuffer()
  await expect.poll(async () => (await workers.list({ name: 'a' })).items).toEqual([])
  await workers.reset((await reset.worker()).id)
  const [[id]] = read.mock.calls
  await expect.poll(async () => !!(await reset.chunks.read(id, 0)), { interval: 200 }).toBe(false)

  await expect(unread.arrayBuffer()).rejects.toThrow('expired or was reset')
  const expected = patterned(5 * MB, 1)
  for (const { body, first } of readers)
    expect(await hashOf(body)).toBe(await hashOf(expected.subarray(first.length)))
})

test('a retry after half a body stores only its own', async () => {
  async function* pieces(attempt) {
    yield patterned(MB, attempt)
    if (attempt === 1) throw new Error('Connection lost')
  }
  const handler = (c) => c.body(ReadableStream.from(pieces(c.var.job.attempt)))
  // There is room for one body and a half, so the first has to be released.
  const workers = open({ limits: { storedSize: 1.5 * MB }, retries: 1, backoff: 0 })
  const app = new Hono().get('/', workers.wrap({ name: 'export', scope: 'public' }, handler))
  expect(await hashOf((await app.request('/', patient())).body)).toBe(await hashOf(patterned(MB, 2)))
})

test.each([MB, 5 * MB])(
  "a page of %d bytes gets each visit's nonce, also across two chunks",
  async (size) => {
    const page = (nonce) => ['x'.repeat(CHUNK_SIZE - 5), 'é'.repeat(size / 2), ''].join(nonce)
    const app = new Hono().use(secureHeaders({ contentSecurityPolicy: { scriptSrc: [NONCE] } }))
    const handler = (c) => c.body(inPieces(Buffer.from(page(c.var.secureHeadersNonce)), CHUNK_SIZE))
    app.get('/', open().wrap({ name: 'page', scope: 'public' }, handler))
    await (await app.request('/', patient())).text()
    const response = await app.request('/')
    const [, nonce] = /nonce-([^']+)/.exec(response.headers.get('content-security-policy'))
    expect((await response.text()) === page(nonce)).toBe(true)
  },
)

test.each([
  [{ streamSize: MB }, 'limits.streamSize (1000000 bytes)'],
  [{ resultSize: MB, streamSize: 9 * MB }, 'limits.resultSize (1000000 bytes)'],
  [{ storedSize: MB }, 'limits.storedSize (1000000)'],
])('with %o, a larger one fails and names the limit', async (limits, message) => {
  const site = exporting(2 * MB, { workers: open({ limits }) })
  expect([await statusOf(site.get()), (await site.worker()).error.message]).toEqual([
    500,
    expect.stringContaining(message),
  ])
})

test.each([100_000, 400_000])(
  'storedSize bounds results of %d bytes that were all accepted before any was stored',
  async (size) => {
    const workers = open({ limits: { storedSize: MB }, grace: 0 })
    const end = gate()
    const app = new Hono().get(
      '/:n',
      workers.wrap({ name: 'page', scope: 'public' }, (c) =>
        end.pass().then(() => c.body(Buffer.alloc(size))),
      ),
    )
    for (let n = 0; n < 40; n++) await app.request(`/${n}`)
    end.open()
    const all = async () => (await workers.list({ results: false })).items
    await expect.poll(async () => (await all()).every(({ finishedAt }) => finishedAt)).toBe(true)
    expect((await all()).filter(({ state }) => state === 'succeeded').length * size).toBeLessThanOrEqual(
      MB + CHUNK_SIZE,
    )
  },
)
