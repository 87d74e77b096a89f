// Files in an input, streams as a result, and values that are too large for a record.
import { getEventListeners } from 'node:events'
import { Hono } from 'hono'
import { contextStorage } from 'hono/context-storage'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import behaviours from '../fixtures/threads/jobs.js'
import { hashOf, MB, patterned } from '../support/bytes.js'
import { gate } from '../support/gate.js'
import { browser, patient, textOf } from '../support/requests.js'
import { open, storage } from '../support/workers.js'

const csv = (content, name = 'März.csv', lastModified = 5) =>
  new File([content], name, { type: 'text/csv', lastModified })
const textIn = (stream) => new Response(stream).text()

describe.each([
  ['on the main thread', behaviours],
  ['in a thread', new URL('../fixtures/threads/jobs.js', import.meta.url)],
])('%s', (_, body) => {
  const define = (options) => open({ backoff: 0, ...options }).define('job', body)

  test('files arrive whole, with their names and types, beside a large text', async () => {
    const [large, empty] = [patterned(MB), Buffer.alloc(0)]
    const files = [csv(large), csv(empty, 'empty.csv'), new Blob(['plain'])]
    const expected = [
      ['File', 'März.csv', 'text/csv', 5, await hashOf(large)],
      ['File', 'empty.csv', 'text/csv', 5, await hashOf(empty)],
      ['Blob', undefined, '', undefined, await hashOf('plain')],
    ]
    const job = define()
    expect(await job.wait({ does: 'describeFiles', files })).toEqual(expected)
    expect(await job.wait({ does: 'describeFiles', files, note: 'é'.repeat(400_000) })).toEqual(expected)
    expect(await job.wait({ does: 'describeFiles', files: [files[1]] })).toEqual([expected[1]])
  })

  test('a stream is stored from the attempt that ends it, and each reader gets a fresh one', async () => {
    const job = define({ retries: 1 })
    const input = { does: 'copy', file: csv(patterned(MB)) }
    const streams = [await job.wait(input), await job.wait(input), (await job.get(input)).result]
    const expected = await hashOf(Buffer.concat([Buffer.from('Attempt 1\n'), patterned(MB)]))
    expect(await Promise.all(streams.map(hashOf))).toEqual(Array(3).fill(expected))
  })

  test('a stream may be empty, but must give bytes or strings and stay within streamSize', async () => {
    const job = define({ retries: 2, limits: { streamSize: MB } })
    expect(await textIn(await job.wait({ does: 'streamOf', pieces: [] }))).toBe('')
    await expect(job.wait({ does: 'streamOf', pieces: [{ id: 1 }] })).rejects.toThrow(
      'must give bytes or strings',
    )
    await expect(job.wait({ does: 'endlessStream' })).rejects.toMatchObject({
      message: expect.stringContaining('over limits.streamSize'),
      worker: { attempt: 1 },
    })
  })

  test('a large step and a large result come back whole', async () => {
    expect((await define({ retries: 1 }).wait({ does: 'largeStep', size: MB })) === '1'.repeat(MB)).toBe(true)
  })
})

describe('a file', () => {
  test('counts by its content and name, not by its time or its object', async () => {
    const job = open({ run: false }).define('job', () => {})
    const files = [csv('a'), csv('a', undefined, 99), csv('b'), csv('a', 'other.csv')]
    const ids = await Promise.all(files.map(async (file) => (await job.start({ file })).id))
    expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 0, 2, 3])
    expect((await job.get({ file: csv('b') })).id).toBe(ids[2])
  })

  test('is run by another process, with the input as it was at the call', async () => {
    const shared = storage()
    const input = { file: csv('rows'), month: 'may' }
    const result = open({ ...shared, run: false })
      .define('job', () => {})
      .wait(input)
    input.month = 'june'
    open(shared).define('job', async ({ file, month }) => `${month} ${await file.text()}`)
    expect(await result).toBe('may rows')
  })

  test('is there for Retry, also after the failed run is gone', async () => {
    const workers = open()
    const second = gate()
    let runs = 0
    const job = workers.define('job', ({ file }) =>
      ++runs === 1 ? Promise.reject(new Error('no')) : second.pass().then(() => file.text()),
    )
    const { worker } = await job.wait({ file: csv('rows') }).catch((error) => error)
    const app = new Hono().get('/:id', job.page({ id: (c) => c.req.param('id') }), (c) =>
      c.text(c.var.result),
    )
    const retried = app.request(`/${worker.id}`, patient({ 'Hono-Worker': `retry.${worker.id}` }))
    await second.reached
    await workers.reset(worker.id)
    second.open()
    expect(await textOf(retried)).toBe('rows')
  })

  test('cannot be scheduled or returned, and the error says so', async () => {
    const job = open().define('job', (input) => input)
    const input = { file: csv('rows') }
    expect(() => job.schedule(input, { every: 1000 })).toThrow('cannot hold a File')
    await expect(job.wait(input)).rejects.toThrow(/cannot be stored.* at \.file/)
    expect(() => job.schedule(input, { every: 1000 })).toThrow('cannot hold a File')
  })
})

describe('an upload that is too large', () => {
  function post(before, headers) {
    const workers = open({ limits: { fileSize: 10 }, text: { tooLarge: 'Zu groß' } })
    const job = workers.define('job', () => {})
    const app = before(new Hono()).post('/', async (c) => c.json(await job.start(await c.req.parseBody())))
    const body = new FormData()
    for (const name of ['a', 'b']) body.set(name, csv('123456'))
    return app.request('/', { method: 'POST', body, headers })
  }

  const plain = (app) => app
  const withStorage = (app) => app.use(contextStorage())
  const passingContext = (app) => app.onError((error, c) => error.getResponse(c))

  test.each([plain, withStorage, passingContext])(
    'gives a browser the error page, with %o',
    async (before) => {
      const response = await post(before, browser().headers)
      expect([response.status, await response.text()]).toEqual([
        413,
        expect.stringContaining('<h1>Zu groß</h1>'),
      ])
    },
  )

  test.each([withStorage, passingContext])('gives another client JSON, with %o', async (before) => {
    expect(await (await post(before)).json()).toMatchObject({ status: 413, limit: 'fileSize' })
  })
})

test('inputSize counts bytes as they are, not as they are encoded', async () => {
  const job = open().define('job', (input) => input.length)
  expect(await job.wait(Buffer.alloc(2 ** 20))).toBe(2 ** 20)
  expect(await job.wait('"<\n'.repeat(300_000))).toBe(900_000)
  await expect(job.wait(Buffer.alloc(2 ** 20 + 1))).rejects.toMatchObject({ limit: 'inputSize' })
})

test('storedSize counts steps and uploads', async () => {
  const workers = open({ limits: { storedSize: 100_000 } })
  const stepped = workers.define('stepped', async (_, job) => {
    for (let n = 0; n < 50; n++) await job.step(`step ${n}`, () => 'x'.repeat(10_000))
  })
  await expect(stepped.wait()).rejects.toThrow('has reached limits.storedSize')
  await expect(workers.define('upload', () => {}).start(csv(patterned(100_001)))).rejects.toMatchObject({
    limit: 'storedSize',
  })
})

test('polls, events and a list without results read no chunk, and a list ends early', async () => {
  const workers = open()
  const lengths = []
  workers.on('succeeded', ({ result }) => lengths.push(result.length))
  const job = workers.define('job', () => 'x'.repeat(9 * MB))
  const app = new Hono().get('/', job.page({ input: () => 0 }))
  const read = vi.spyOn(coreOf(workers).engine.chunks, 'read')
  const { id } = await job.start(0)
  for (const n of [1, 2]) await job.start(n)
  await expect.poll(() => lengths).toEqual(Array(3).fill(9 * MB))
  expect((await app.request('/', browser({ 'Hono-Worker': `poll.${id}` }))).status).toBe(204)
  expect((await workers.list({ results: false })).items.map(({ result }) => result)).toEqual(
    Array(3).fill(undefined),
  )
  expect(read).toHaveBeenCalledTimes(0)

  const first = await workers.list()
  const rest = await workers.list({ cursor: first.cursor })
  expect([first, rest].map(({ items }) => items.map(({ result }) => result.length))).toEqual([
    [9 * MB, 9 * MB],
    [9 * MB],
  ])
  expect([rest.items[0].id, rest.cursor]).toEqual([id, undefined])
})

test('a dozen waits in one job add one listener to its signal, so Node does not warn', async () => {
  const workers = open()
  const end = gate()
  const child = workers.define('child', end.pass)
  let signal
  const parent = workers.define('parent', (_, job) => {
    signal = job.signal
    return Promise.all(Array.from({ length: 12 }, (_, n) => child.wait(n)))
  })
  const done = parent.wait()
  await expect.poll(() => end.arrivals).toBe(12)
  expect(getEventListeners(signal, 'abort')).toHaveLength(1)
  end.open()
  await done
})
