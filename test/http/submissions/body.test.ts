import { bodyLimit } from 'hono/body-limit'
import { expect, test } from 'vitest'
import { statusOf, textOf } from '../../support/requests.js'
import { listen } from '../../support/server.js'
import { form, json, orderApp } from '../../support/submissions.js'
import { open } from '../../support/workers.js'

const WAIT = { Prefer: 'wait=30' }
const limits = { inputSize: 1000, fileSize: 5000 }
const bytes = (size, type) => ({
  method: 'PUT',
  body: new Uint8Array(size),
  headers: { 'Content-Type': type },
})
const file = (size) => new File([new Uint8Array(size)], 'a.bin')

test.each([undefined, 'arrayBuffer'])(
  "text counts against inputSize and files against fileSize, after middleware's %s",
  async (read) => {
    const before = (app) => read && app.use((c, next) => c.req[read]().then(next))
    const site = orderApp({}, { before, workers: open({ limits }) })
    const refusal = async (init) => (await (await site.send(init)).json()).limit
    expect(await refusal(json('x'.repeat(999)))).toBe('inputSize')
    expect(await refusal(form({ text: 'x'.repeat(1001) }))).toBe('inputSize')
    expect(await refusal(form({ a: file(2500), b: file(2501) }))).toBe('fileSize')
    expect(await refusal(bytes(5001, 'image/png'))).toBe('fileSize')
    expect((await site.workers.list()).items).toEqual([])
    for (const init of [json('x'.repeat(998)), form({ a: file(5000) }), bytes(5000, 'image/png')])
      await site.submit(init)
  },
)

test.each([
  [{}, 3],
  [{ 'Content-Length': '1001' }, 0],
])('a body with no end and the headers %o gets 413 after %i pieces', async (headers, expected) => {
  const site = orderApp({}, { workers: open({ limits }) })
  let pieces = 0
  const pull = (stream) => stream.enqueue(new Uint8Array(++pieces && 400))
  const body = new ReadableStream({ pull }, { highWaterMark: 0 })
  expect([await statusOf(site.send({ method: 'POST', body, headers, duplex: 'half' })), pieces]).toEqual([
    413,
    expected,
  ])
})

test('a browser gets the page for a 413 over a real connection', async () => {
  const { url } = await listen(orderApp({}, { workers: open({ limits }) }).app)
  const response = await fetch(`${url}/orders/north`, form({ a: file(50_000) }, { Accept: 'text/html' }))
  expect([response.status, await response.text()]).toEqual([413, expect.stringContaining('Too large')])
})

test('the handler gets the very bytes behind bodyLimit(), no body for none, and its own error for a malformed form', async () => {
  const respond = async (c) =>
    c.req.method === 'POST'
      ? c.text(await c.req.formData().catch(() => 'malformed'))
      : c.body(c.req.raw.body ?? 'none')
  const site = orderApp({}, { respond, before: (app) => app.use(bodyLimit({ maxSize: 100 })) })
  site.finish()
  const body = Uint8Array.of(0xef, 0xbb, 0xbf, 0, 0xff)
  expect(
    new Uint8Array(await (await site.send({ method: 'PUT', body, headers: WAIT })).arrayBuffer()),
  ).toEqual(body)
  expect(await textOf(site.send({ method: 'DELETE', headers: WAIT }))).toBe('none')
  expect(await textOf(site.send(json(1, { ...WAIT, 'Content-Type': 'multipart/form-data' })))).toBe(
    'malformed',
  )
})
