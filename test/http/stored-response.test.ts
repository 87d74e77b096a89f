// Range, conditional requests, Age and Content-Encoding on a stored response.
import { createServer } from 'node:http'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import { Hono } from 'hono'
import { describe, expect, onTestFinished, test } from 'vitest'
import { patient } from '../support/requests.js'
import { open, skipTime } from '../support/workers.js'

const [EARLIER, MODIFIED, LATER] = [1, 2, 3].map((day) => new Date(Date.UTC(2026, 0, day)).toUTCString())
const HEADERS = { ETag: '"v1"', 'Last-Modified': MODIFIED, 'Cache-Control': 'max-age=60' }

function route(handler, options) {
  const app = new Hono().get('/', open().wrap({ name: 'page', scope: 'public', ...options }, handler))
  return (headers, method) => app.request('/', { ...patient(headers), method })
}

const digits = (status = 200, headers = HEADERS) => route((c) => c.body('0123456789', status, headers))

const partOf = async (response) => [
  response.status,
  response.headers.get('content-range'),
  await response.text(),
]

const WHOLE = [200, null, '0123456789']

test.each([
  ['bytes=0-1', [206, 'bytes 0-1/10', '01']],
  ['bytes=7-9', [206, 'bytes 7-9/10', '789']],
  ['BYTES=-2', [206, 'bytes 8-9/10', '89']],
  ['bytes=-50', [206, 'bytes 0-9/10', '0123456789']],
  ['bytes=8-99999999999999999999999', [206, 'bytes 8-9/10', '89']],
  ['bytes=50-60, 2-3', [206, 'bytes 2-3/10', '23']],
  ['bytes=10-19', [416, 'bytes */10', '']],
  ['bytes=-0', [416, 'bytes */10', '']],
  ['bytes=0-1,4-5', WHOLE],
  ['bytes=5-2', WHOLE],
  ['bytes=-', WHOLE],
  ['bytes=a-b', WHOLE],
  ['rows=0-1', WHOLE],
])('Range: %s, also on the request that starts the run', async (Range, expected) => {
  const get = digits()
  expect([await partOf(await get({ Range })), await partOf(await get())]).toEqual([expected, WHOLE])
})

test.each([
  [{ 'If-None-Match': '"v1"' }, 304],
  [{ 'If-None-Match': '"a,b", W/"v1"' }, 304],
  [{ 'If-None-Match': '*' }, 304],
  [{ 'If-None-Match': '"v0"', 'If-Modified-Since': LATER }, 200],
  [{ 'If-Modified-Since': MODIFIED }, 304],
  [{ 'If-Modified-Since': 'Fri Jan  2 00:00:00 2026' }, 304],
  [{ 'If-Modified-Since': EARLIER }, 200],
  [{ 'If-Modified-Since': '2999' }, 200],
  [{ 'If-Match': '"v1"', 'If-Unmodified-Since': EARLIER }, 200],
  [{ 'If-Match': 'W/"v1"' }, 412],
  [{ 'If-Match': '"v0"', 'If-None-Match': '"v1"' }, 412],
  [{ 'If-Unmodified-Since': EARLIER }, 412],
  [{ 'If-Unmodified-Since': MODIFIED }, 200],
  [{ Range: 'bytes=0-1', 'If-None-Match': '"v1"' }, 304],
  [{ Range: 'bytes=0-1', 'If-Range': '"v1"' }, 206],
  [{ Range: 'bytes=0-1', 'If-Range': MODIFIED }, 206],
  [{ Range: 'bytes=0-1', 'If-Range': LATER }, 200],
  [{ Range: 'bytes=0-1', 'If-Range': 'W/"v1"' }, 200],
  [{ Range: 'bytes=99-', 'If-Range': '"v0"' }, 200],
])('%o gives %d', async (headers, status) => expect((await digits()(headers)).status).toBe(status))

test.each([
  ['bytes=7-', [206, 'bytes 7-9/10', '789']],
  ['bytes=10-', [416, 'bytes */10', '']],
])('Range: %s gets 412 and starts nothing, unless there is a run', async (Range, expected) => {
  const get = digits()
  for (const _ of [1, 2]) {
    const { status, headers } = await get({ Range })
    expect([status, headers.get('cache-control')]).toEqual([412, 'no-store'])
  }
  await get()
  expect(await partOf(await get({ Range }))).toEqual(expected)
  skipTime(2 * 3_600_000)
  expect((await get({ Range })).status).toBe(412)
})

test.each([
  { Range: 'bytes=0-' },
  { 'If-Range': '"v1"' },
  { 'If-Match': '"v1"' },
  { 'Sec-Fetch-Dest': 'video' },
  { Accept: 'audio/webm,audio/ogg' },
  { 'Accept-Encoding': 'identity;q=1, *;q=0' },
])('an open range with %o starts a run', async (headers) => {
  expect((await digits()({ Range: 'bytes=7-', ...headers })).status).toBe(206)
})

describe('Content-Length', () => {
  const noise = crypto.getRandomValues(Buffer.alloc(60_000))
  const cut = (bytes, encoding, kept = bytes.length >> 1) => [
    bytes.subarray(0, kept),
    { 'Content-Length': String(bytes.length), ...(encoding && { 'Content-Encoding': encoding }) },
  ]
  const small = gzipSync('some rows')

  test.each([
    ['half a body', ...cut(noise)],
    ['an empty stream', ...cut(noise, undefined, 0)],
    ['an empty stream that is said to be encoded', ...cut(noise, 'gzip', 0)],
    ['gzip without its last byte', ...cut(small, 'gzip', small.length - 1)],
    ['half of a large gzip', ...cut(gzipSync(Buffer.concat([noise, noise, noise])), 'gzip')],
    ['half of a brotli', ...cut(brotliCompressSync(noise), 'br')],
    ['half of an unknown encoding', ...cut(noise, 'compress')],
  ])('fails %s', async (_, bytes, headers) => {
    expect((await route((c) => c.body(new Blob([bytes]).stream(), 200, headers))()).status).toBe(500)
  })

  test.each([200, 204, 304])('may describe another response, in a %d with no body', async (status) => {
    expect((await route((c) => c.body(null, status, { 'Content-Length': '8' }))()).status).toBe(status)
  })
})

test('a 304 keeps the caching headers, and a 416 is not cacheable', async () => {
  const get = digits()
  const unchanged = (await get({ 'If-None-Match': '"v1"' })).headers
  expect(['etag', 'cache-control', 'content-type'].map((name) => unchanged.get(name))).toEqual([
    '"v1"',
    'max-age=60',
    null,
  ])
  expect((await get({ Range: 'bytes=99-' })).headers.get('cache-control')).toBe(null)
})

test('neither applies to an error, and Range not to HEAD or to a handler that refuses it', async () => {
  expect((await digits(404)({ Range: 'bytes=0-1', 'If-None-Match': '"v1"' })).status).toBe(404)
  expect((await digits(200, { 'Accept-Ranges': 'none' })({ Range: 'bytes=0-1' })).status).toBe(200)
  const get = digits()
  await get()
  expect((await get({ Range: 'bytes=0-1' }, 'HEAD')).status).toBe(200)
})

test("an If-Match with a middleware's tag gets the whole page", async () => {
  expect(await partOf(await digits(200, {})({ 'If-Match': '"theirs"', Range: 'bytes=2-' }))).toEqual(WHOLE)
})

test('with ttl 0, a later part is not taken from a new run, and HEAD has the length', async () => {
  const once = route((c) => c.body('0123456789'), { ttl: 0 })
  expect([
    await partOf(await once({ Range: 'bytes=0-1' })),
    await partOf(await once({ Range: 'bytes=2-' })),
  ]).toEqual([[206, 'bytes 0-1/10', '01'], WHOLE])
  const get = digits()
  await get()
  expect((await get({}, 'HEAD')).headers.get('content-length')).toBe('10')
})

test('Age counts from the finish, on top of any that the handler passed on', async () => {
  const routes = [digits(), digits(200, { Age: '1000' })]
  for (const get of routes) await get()
  skipTime(600_000)
  const ages = await Promise.all(routes.map(async (get) => (await get()).headers.get('age')))
  expect(ages.map((age) => Math.floor(age / 100))).toEqual([6, 16])
})

test('a page that is shown once is no-store, from wrap and from page', async () => {
  const cached = (c) => c.text('once', 200, { 'Cache-Control': 'max-age=60' })
  const job = open().define('job', () => 1, { ttl: 0 })
  const responses = [
    await route(cached, { ttl: 0 })(),
    await new Hono().get('/', job.page(), cached).request('/', patient()),
    await route(cached, { ttl: 0, scope: () => 'ada' })(),
  ]
  expect(responses.map(({ headers }) => headers.get('cache-control'))).toEqual([
    'no-store',
    'no-store',
    'private, no-store',
  ])
})

describe.each([
  ['gzip', gzipSync],
  ['deflate', deflateSync],
  ['br', brotliCompressSync],
])('Content-Encoding: %s', (encoding, encode) => {
  async function upstream(content, chunked) {
    const body = encode(content)
    const headers = { 'Content-Encoding': encoding, ...(!chunked && { 'Content-Length': body.length }) }
    const server = createServer((_, response) => response.writeHead(200, headers).end(body))
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
    onTestFinished(() => server.close().closeAllConnections())
    return `http://127.0.0.1:${server.address().port}`
  }

  const stored = async (handler) => {
    const response = await route(handler)()
    return [
      response.headers.get('content-encoding'),
      Buffer.from(await response.arrayBuffer()).toString('latin1'),
    ]
  }

  const CONTENTS = ['3', 'id,total\n', '{"rows": []}', '<p>row</p>'.repeat(20_000)]

  test.each([false, true])('is dropped from what fetch() has decoded, with chunked %s', async (chunked) => {
    // On its own, "3" is a whole brotli stream, so only its length can give it away.
    for (const content of CONTENTS.slice(chunked ? 1 : 0)) {
      const url = await upstream(content, chunked)
      expect(await stored(() => fetch(url))).toEqual([null, content])
      expect(await stored((c) => fetch(url).then((res) => c.newResponse(res.body, res)))).toEqual([
        null,
        content,
      ])
    }
  })

  test('is dropped when the decoded body is itself an archive', async () => {
    const archive = encode('rows')
    for (const chunked of encoding === 'gzip' ? [false, true] : [false]) {
      const url = await upstream(archive, chunked)
      expect(await stored(() => fetch(url))).toEqual([null, archive.toString('latin1')])
    }
  })

  test('is kept when it is true', async () => {
    const noise = Buffer.concat(Array.from({ length: 4 }, () => crypto.getRandomValues(Buffer.alloc(50_000))))
    for (const content of [...CONTENTS, noise, Buffer.alloc(3_000_000)]) {
      const body = encode(content)
      const handler = (c) => c.body(body, 200, { 'Content-Encoding': encoding })
      expect(await stored(handler)).toEqual([encoding, body.toString('latin1')])
    }
  })
})
