import { setImmediate as nextTurn } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { gzipSync } from 'node:zlib'
import { buildSync } from 'esbuild'
import { Hono } from 'hono'
import * as honoClient from 'hono/client'
import { cors } from 'hono/cors'
import { streamText } from 'hono/streaming'
import { follow } from 'hono-worker/client'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { slowApp, slowSite } from '../support/slow-site.js'
import { open } from '../support/workers.js'

describe('follow()', () => {
  test('is under 2 KB gzipped, and imports nothing', () => {
    const { outputFiles, metafile } = buildSync({
      entryPoints: ['src/client.ts'],
      bundle: true,
      minify: true,
      format: 'esm',
      write: false,
      metafile: true,
    })
    expect(Object.keys(metafile.inputs)).toEqual(['src/client.ts'])
    expect(gzipSync(outputFiles[0].contents).length).toBeLessThan(2000)
  })

  test.each(['*/*', 'text/html'])(
    'reports progress and output across an outage, with Accept %s and ttl 0',
    async (Accept) => {
      const site = await slowSite({ ttl: 0 })
      const [progress, pieces] = [[], []]
      let whole
      const answer = follow(site.slow, {
        headers: { Accept },
        onProgress: ({ done }, worker) => progress.push([done, worker]),
        onOutput(text, all) {
          pieces.push(text)
          whole = all
        },
      })
      const job = await site.job()
      job.progress({ done: 1 })
      job.write('one ')
      await expect
        .poll(() => [progress.at(-1), whole])
        .toEqual([[1, { id: job.id, state: 'running' }], 'one '])
      await site.server.stop()
      job.write('two')
      site.finish()
      await expect.poll(async () => (await site.workers.get(job.id)).state).toBe('succeeded')
      await site.server.start()
      expect(await (await answer).text()).toBe('<h1>Real page 1</h1>')
      expect([pieces, whole, site.runs]).toEqual([['one ', 'two'], 'one two', 1])
    },
  )

  test('gives the end of the output when the real response is the first to get through', async () => {
    let pollsFail = false
    const before = (app) =>
      app.use((c, next) => {
        if (c.req.url.includes('.follow')) pollsFail = false
        if (!c.req.url.includes('.poll') || !pollsFail) return next()
        return c.body(null, 502)
      })
    const site = await slowSite({}, { before })
    let whole
    const answer = follow(site.slow, { onOutput: (_, all) => (whole = all) })
    const job = await site.job()
    job.write('one ')
    await expect.poll(() => whole).toBe('one ')
    pollsFail = true
    await site.server.stop()
    job.write('two')
    site.finish()
    await expect.poll(async () => (await site.workers.get(job.id)).state).toBe('succeeded')
    await site.server.start()
    expect([await (await answer).text(), whole]).toEqual(['<h1>Real page 1</h1>', 'one two'])
  })

  test('starts the output afresh at a new attempt, and follows the new run after a reset', async () => {
    const site = await slowSite({ retries: 1, backoff: 0 })
    let whole
    const answer = follow(site.slow, {
      onOutput: (_, all) => {
        whole = all
      },
    })
    for (const [run, end] of [
      [1, () => site.fail(new Error('no'))],
      [2, (job) => site.workers.reset(job.id)],
      [3, site.finish],
    ]) {
      const job = await site.job(run)
      job.write(`run ${run}`)
      await expect.poll(() => whole).toBe(`run ${run}`)
      await end(job)
    }
    expect(await (await answer).text()).toBe('<h1>Real page 3</h1>')
  })

  test('leaves carriage returns in each piece, and lets them rewrite lines in all', async () => {
    const site = await slowSite()
    const calls = []
    const answer = follow(site.slow, { onOutput: (text, all) => calls.push([text, all]) })
    const job = await site.job()
    const expected = [
      ['one\n10 of', 'one\n10 of'],
      [' 20', 'one\n10 of 20'],
      ['\rdone', 'one\ndone'],
    ]
    for (const [index, [piece]] of expected.entries()) {
      job.write(piece)
      await expect.poll(() => calls.length).toBe(index + 1)
    }
    site.finish()
    await answer
    expect(calls).toEqual(expected)
  })

  test.each([202, 408, 429, 502, 503, 504])(
    "gives the handler's own %d as it is, and calls the handler once",
    async (status) => {
      const slow = gate()
      let calls = 0
      const page = open()
        .define('job', () => slow.pass())
        .page({ grace: 0 })
      const { url } = await listen(
        new Hono().get('/', page, (c) =>
          c.json({ id: 'own', state: 'queued', call: ++calls }, status, {
            'Retry-After': '1',
            Location: '/',
          }),
        ),
      )
      const waited = await follow(url, { onProgress: () => slow.open() })
      const later = await follow(url)
      expect([waited.status, (await waited.json()).call, later.status, (await later.json()).call]).toEqual([
        status,
        1,
        status,
        2,
      ])
    },
  )

  test("waits out a proxy's 502 and a rate limit's Retry-After", async () => {
    const times = []
    const before = (app) =>
      app.use(async (c, next) => {
        const count = times.push(performance.now())
        if (count === 2) return c.text('Slow down', 429, { 'Retry-After': '1' })
        return count === 3 ? c.text('Bad gateway', 502) : next()
      })
    const site = await slowSite({}, { before })
    const answer = await follow(site.slow, { onProgress: () => site.finish() })
    expect([await answer.text(), times[2] - times[1] > 950]).toEqual(['<h1>Real page 1</h1>', true])
  })

  test('waits for its turn under maxActivePerScope, and gives a failure as a 500', async () => {
    let requests = 0
    const before = (app) => app.use((_, next) => ++requests && next())
    const site = await slowSite({ maxActivePerScope: 1 }, { before })
    await fetch(`${site.slow}?first`)
    const answer = follow(site.slow)
    await expect.poll(() => requests).toBe(3)
    site.finish()
    site.fail(new Error('no'))
    expect([(await answer).status, (await (await answer).json()).state]).toEqual([500, 'failed'])
  })

  test("waits out a proxy's 502 while it waits for its turn", async () => {
    let requests = 0
    const before = (app) =>
      app.use(async (c, next) => (++requests === 3 ? c.text('Bad gateway', 502) : next()))
    const site = await slowSite({ maxActivePerScope: 1 }, { before })
    await fetch(`${site.slow}?first`)
    const answer = follow(site.slow)
    await expect.poll(() => requests).toBeGreaterThan(1)
    site.finish()
    site.finish()
    expect(await (await answer).text()).toBe('<h1>Real page 2</h1>')
  })

  test('rejects if the real response redirects to what cannot be fetched', async () => {
    const site = await slowSite({}, { respond: (c) => c.redirect('/home') })
    await expect(follow(site.slow, { redirect: 'error', onProgress: () => site.finish() })).rejects.toThrow(
      'fetch failed',
    )
  })

  test('stops on its signal, and on a throw in a callback, and leaves the job running', async () => {
    const site = await slowSite()
    const leaving = new AbortController()
    const onProgress = () => leaving.abort(new Error('Left'))
    await expect(follow(site.slow, { signal: leaving.signal, onProgress })).rejects.toThrow('Left')
    await expect(follow(site.slow, { onProgress: () => JSON.parse('{') })).rejects.toThrow(SyntaxError)
    expect((await site.job()).signal.aborted).toBe(false)
  })

  test('fits hc and parseResponse, and follows a POST that redirects to a run without repeating it', async () => {
    const slow = gate()
    const job = open().define('job', async (n) => (await slow.pass()) ?? n * 2)
    const seen = []
    const app = new Hono()
      .use((c, next) => {
        seen.push(`${c.req.method} ${c.req.header('Authorization')}`)
        if (c.req.header('Prefer')) slow.open()
        return next()
      })
      .post('/runs', async (c) => c.redirect(`/runs/${(await job.start(await c.req.json())).id}`, 303))
      .get('/runs/:id', job.page({ id: (c) => c.req.param('id'), grace: 0 }), (c) =>
        c.json({ n: c.var.result }),
      )
    const client = honoClient.hc((await listen(app)).url, {
      fetch: follow,
      headers: { Authorization: 'key' },
    })
    // Hono 4.8 has no parseResponse.
    const { parseResponse = async (response) => (await response).json() } = honoClient
    expect(await parseResponse(client.runs.$post({ json: 21 }))).toEqual({ n: 42 })
    expect(seen).toEqual(['POST key', 'GET key', 'GET key', 'GET key'])
  })

  test('keeps credentials from another origin that it was redirected to', async () => {
    const seen = new Set()
    const before = (app) => app.use((c, next) => seen.add(c.req.header('Authorization')) && next())
    const site = await slowSite({}, { before })
    const { url } = await listen(new Hono().get('/', (c) => c.redirect(site.slow)))
    const answer = await follow(url, { headers: { Authorization: 'key' }, onProgress: () => site.finish() })
    expect([answer.status, [...seen]]).toEqual([200, [undefined]])
  })
})

describe('the signal of follow(), after garbage has been collected', () => {
  async function collectGarbage() {
    setFlagsFromString('--expose-gc')
    // What a turn of the event loop has touched is kept until that turn ends, and finalizers run later still.
    for (let round = 0; round < 3; round++) await nextTurn().then(runInNewContext('gc'))
    await nextTurn()
  }

  const endless = (c) => streamText(c, (out) => out.write('Begun').then(() => new Promise(() => {})))

  describe.each([
    ['in init', (url, signal, init) => follow(url, { ...init, signal })],
    ['in a Request', (url, signal, init) => follow(new Request(url, { signal }), init)],
  ])('%s', (_, send) => {
    async function stopsWhen(isReady, begin) {
      const leaving = new AbortController()
      let outcome
      begin(leaving.signal).catch((error) => {
        outcome = error.message
      })
      await expect.poll(isReady).toBe(true)
      await collectGarbage()
      leaving.abort(new Error('Left'))
      await expect.poll(() => outcome, { timeout: 5000 }).toMatch(/Left|aborted/)
    }

    test('stops the first request', async () => {
      const hold = gate()
      const { url } = await listen(new Hono().get('/', () => hold.pass()))
      await stopsWhen(
        () => hold.arrivals === 1,
        (signal) => send(url, signal),
      )
    })

    test('stops a poll', async () => {
      const site = await slowSite()
      let polled = false
      await stopsWhen(
        () => polled,
        (signal) => send(site.slow, signal, { onProgress: () => (polled = true) }),
      )
    })

    test.each(['at once', 'after a wait'])('stops the reading of a body that came %s', async (when) => {
      const slow = gate()
      const page = open().define('job', slow.pass).page({ grace: 0 })
      const { url } = await listen(new Hono().get('/at once', endless).get('/after a wait', page, endless))
      let reading = false
      await stopsWhen(
        () => reading,
        (signal) =>
          send(`${url}/${when}`, signal, { onProgress: () => slow.open() }).then(({ body }) => {
            reading = true
            return body.pipeTo(new WritableStream())
          }),
      )
    })
  })
})

describe('an app on another origin', () => {
  const FRONT = 'https://app.example.com'
  const from = (Origin, more) => ({ headers: { Origin, 'Sec-Fetch-Site': 'cross-site', ...more } })

  test("may read our headers beside the app's own, and cancel only from one of origins", async () => {
    const before = (app) => app.use(cors({ exposeHeaders: ['X-Total'] }))
    const { app } = slowApp({ cancellable: true, origins: [FRONT] }, { before })
    const first = await app.request('/slow', from(FRONT))
    expect(first.headers.get('Access-Control-Expose-Headers').split(/,\s*/)).toEqual([
      'X-Total',
      'Hono-Worker',
      'Location',
      'Retry-After',
      'Preference-Applied',
    ])
    const { id } = await first.json()
    const send = async (verb, origin) =>
      (await app.request('/slow', from(origin, { 'Hono-Worker': `${verb}.${id}` }))).status
    expect([
      await send('cancel', `${FRONT}.evil.test`),
      await send('cancel', 'null'),
      await send('cancel', FRONT),
      await send('retry', 'https://other.example.com'),
      await send('retry', FRONT),
    ]).toEqual([403, 403, 410, 403, 202])
  })

  test.each([['*'], [`${FRONT}/`], ['app.example.com'], 'https://a.test'].map((one) => [one]))(
    'origins: %j is refused',
    (origins) => {
      expect(() => slowApp({ origins })).toThrow('an array of origins')
    },
  )
})
