// Readers of a stored response, a live one, or a job's stream: each gets the whole, or an error.
import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import { Hono } from 'hono'
import { NONCE, secureHeaders } from 'hono/secure-headers'
import { stream } from 'hono/streaming'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { swappingNonce } from '../../src/http/handler/csp-nonce.js'
import { hashOf, inPieces, MB, patterned } from '../support/bytes.js'
import { gate } from '../support/gate.js'
import { nginx } from '../support/nginx.js'
import { statusOf } from '../support/requests.js'
import { listen } from '../support/server.js'
import { open, skipTime, storage } from '../support/workers.js'

const FILE = patterned(5 * MB)

/** A held route that sends `first` at once, and `rest` when the test opens `end`. */
function live({
  workers = open(),
  first = FILE.subarray(0, MB),
  rest = FILE.subarray(MB),
  app = new Hono(),
} = {}) {
  const end = gate()
  const write = async (out) => {
    await out.write(first)
    const error = await end.pass()
    if (error) throw error
    await out.write(rest)
  }
  const options = { name: 'file', scope: 'public', key: () => 'one file', hold: true }
  app.get(
    '/',
    workers.wrap(options, (c) => stream(c, write, c.var.job.fail)),
  )
  const succeeded = () =>
    expect.poll(async () => (await workers.list({ results: false })).items[0].state).toBe('succeeded')
  return { app, workers, end, succeeded, body: async () => (await app.request('/')).body }
}

/** Reads the first piece. `all()` reads the rest, and gives the hash of the whole. */
async function begin(body) {
  const reader = body.getReader()
  const { value: first } = await reader.read()
  reader.releaseLock()
  async function all() {
    const pieces = [first]
    for await (const piece of body) pieces.push(piece)
    return hashOf(Buffer.concat(pieces))
  }
  return { all }
}

/** Each gives a way to open a stream of `FILE`. */
const SOURCES = {
  async 'a stored response'(workers) {
    const site = live({ workers })
    site.end.open()
    await hashOf(await site.body())
    return site.body
  },
  async "a job's stream"(workers) {
    const job = workers.define('file', () => inPieces(FILE))
    return () => job.wait()
  },
  async 'a live response'(workers) {
    const site = live({ workers })
    const bodies = [await site.body(), await site.body()]
    site.end.open()
    await site.succeeded()
    return async () => bodies.pop()
  },
}

function skipMonotonicTime(milliseconds) {
  const now = performance.now.bind(performance)
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + milliseconds)
  onTestFinished(() => spy.mockRestore())
}

/** Calls `close()`, and resolves once only readers can keep it from closing the storage. */
async function closing(workers, timeout) {
  const waiting = vi.spyOn(coreOf(workers).reader, 'close')
  const closed = workers.close({ timeout })
  await expect.poll(() => waiting).toHaveBeenCalled()
  return { closed }
}

describe.each(Object.entries(SOURCES))('%s', (_, source) => {
  test('is read to its end before close() resolves', async () => {
    const workers = open()
    const reading = await begin(await (await source(workers))())
    skipMonotonicTime(1000)
    const { closed } = await closing(workers, Infinity)
    expect(await reading.all()).toBe(await hashOf(FILE))
    await closed
  })

  test.each([
    ['it has stalled', Infinity, 5000],
    ['the timeout is over', 2000, 2000],
  ])('ends in an error at close() once %s', async (_, timeout, later) => {
    const workers = open()
    const reading = await begin(await (await source(workers))())
    const { closed } = await closing(workers, timeout)
    skipMonotonicTime(later)
    await closed
    await expect(reading.all()).rejects.toThrow()
  })

  test('gives each reader memory of its own', async () => {
    const next = await source(open())
    const [spoiling, other] = [await next(), await next()]
    async function spoil() {
      for await (const bytes of spoiling) structuredClone(bytes.fill(0), { transfer: [bytes.buffer] })
    }
    expect((await Promise.all([spoil(), hashOf(other)]))[1]).toBe(await hashOf(FILE))
  })
})

test('close() waits for a response that is about to be read, and not for one that never is', async () => {
  const workers = open()
  const next = await SOURCES['a stored response'](workers)
  const [body] = [await next(), await next()]
  const closed = workers.close({ timeout: Infinity })
  expect(await hashOf(body)).toBe(await hashOf(FILE))
  await closed
})

test('close() waits for the stream of a job that finishes meanwhile', async () => {
  const workers = open()
  const end = gate()
  const job = workers.define('file', () => end.pass().then(() => inPieces(FILE)), { ttl: 0 })
  const hash = job.wait().then(hashOf)
  await end.reached
  const closed = workers.close({ timeout: Infinity })
  end.open()
  expect(await hash).toBe(await hashOf(FILE))
  await closed
})

test('close() lets a live reader of another process finish, and takes no new one', async () => {
  const shared = storage()
  const [running, web] = [live({ workers: open(shared) }), live({ workers: open(shared) })]
  await running.body()
  const hash = hashOf(await web.body())
  const { closed } = await closing(web.workers, Infinity)
  expect(await statusOf(web.app.request('/'))).toBe(503)
  running.end.open()
  expect(await hash).toBe(await hashOf(FILE))
  await closed
})

test('close() cuts a live reader whose job it hands back', async () => {
  const site = live()
  const cut = expect(hashOf(await site.body())).rejects.toThrow()
  await site.workers.close({ timeout: 0 })
  await cut
})

test('a slow live reader outlasts a reset', async () => {
  const site = live()
  const { chunks } = coreOf(site.workers).engine
  const retain = vi.spyOn(chunks, 'retain')
  const reading = await begin(await site.body())
  site.end.open()
  await site.succeeded()
  await site.workers.reset({ name: 'file' })

  // This one is released later, and nobody is reading it. Once it has gone, so would the other have.
  const append = vi.spyOn(chunks, 'append')
  const unread = site.workers.define('unread', () => inPieces(patterned(MB)))
  await unread.wait()
  await unread.reset()
  await expect.poll(() => retain).toHaveBeenCalled()
  skipTime(6000)
  await expect.poll(async () => !!(await chunks.read(append.mock.calls[0][1].id, 0))).toBe(false)
  expect(await reading.all()).toBe(await hashOf(FILE))
})

test('live readers count against heldPolls, until they leave or the response is made', async () => {
  const site = live({ workers: open({ limits: { heldPolls: 3 } }) })
  const { watcher } = coreOf(site.workers)
  const first = await site.body()
  const statuses = await Promise.all(Array.from({ length: 5 }, () => statusOf(site.app.request('/'))))
  expect([statuses.sort(), watcher.held]).toEqual([[200, 200, 503, 503, 503], 3])
  await first.cancel()
  expect(await statusOf(site.app.request('/'))).toBe(200)
  site.end.open()
  await expect.poll(() => watcher.held).toBe(0)
})

test('a new nonce does not hold back the end of an event', async () => {
  const event = 'data: the first event of several, at once\n\n'
  const app = new Hono().use(secureHeaders({ contentSecurityPolicy: { scriptSrc: [NONCE] } }))
  const site = live({ app, first: event })
  await site.body()
  const { value } = await (await site.body()).getReader().read()
  expect(Buffer.from(value).toString()).toBe(event)
})

test('a nonce is swapped wherever its stream is cut', async () => {
  const text = (minLength) => fc.string({ unit: fc.constantFrom('a', 'b'), minLength, maxLength: 4 })
  const swaps = async (nonce, pieces) => {
    const bytes = ReadableStream.from(pieces.map((piece) => Buffer.from(piece)))
    const swapped = await new Response(bytes.pipeThrough(swappingNonce(nonce, 'NEW'))).text()
    expect(swapped).toBe(pieces.join('').replaceAll(nonce, 'NEW'))
  }
  await fc.assert(fc.asyncProperty(text(1), fc.array(text(0)), swaps), { seed: 1, numRuns: 300 })
})

test.skipIf(!findProgram('nginx'))(
  "a stream that we cut looks cut behind the manual's nginx block",
  async () => {
    const errors = vi.spyOn(console, 'error').mockImplementation(() => {})
    onTestFinished(() => errors.mockRestore())
    const site = live()
    const [, block] = /```nginx\n([^`]+)```/.exec(readFileSync('docs/deploying.md', 'utf8'))
    const server = block.replace('http://127.0.0.1:3000', (await listen(site.app)).url)
    const reading = await begin((await fetch(`${(await nginx({ server })).url}/app/`)).body)
    site.end.open(new Error('The export failed'))
    await expect(reading.all()).rejects.toThrow('terminated')
  },
)
