import { Hono } from 'hono'
import { contextStorage, getContext } from 'hono/context-storage'
import { HTTPException } from 'hono/http-exception'
import { stream, streamSSE } from 'hono/streaming'
import { LimitError, NonRetryableError } from 'hono-worker'
import { expect, test } from 'vitest'
import { aborted, gate } from '../support/gate.js'
import { idOf, patient } from '../support/requests.js'
import { open } from '../support/workers.js'

class NoSuchCustomer extends Error {}

function site(handler, options) {
  const reported = []
  function onError(error, c) {
    reported.push(`${error.message}, for ${c.var.customer} in attempt ${getContext().var.job.attempt}`)
    if (error instanceof HTTPException) return error.getResponse()
    return c.json({ error: c.error.message }, error instanceof NoSuchCustomer ? 404 : 500)
  }
  const workers = open({ onError, retries: 1, backoff: 0 })
  const naming = (c) => c.set('customer', 'ada') ?? handler(c)
  const app = new Hono()
    .use(contextStorage())
    .get('/', workers.wrap({ name: 'page', scope: 'public', grace: 0, ...options }, naming))
  async function get() {
    const response = await app.request('/', patient())
    return [response.status, await response.text()]
  }
  return { app, workers, reported, get, worker: async () => (await workers.list()).items[0] }
}

const throwing = (error) => () => Promise.reject(error)

test('an error that it maps to a status below 500 is the page', async () => {
  const { get, reported } = site(throwing(new NoSuchCustomer('Unknown')))
  expect([await get(), await get()]).toEqual(Array(2).fill([404, '{"error":"Unknown"}']))
  expect(reported).toEqual(['Unknown, for ada in attempt 1'])
})

test('it hears of each throw, and any other error stays the failure that it was', async () => {
  const { get, reported, worker } = site(throwing(new RangeError('Broken')))
  expect(await get()).toEqual([500, expect.not.stringContaining('Broken')])
  expect(reported).toEqual([1, 2].map((attempt) => `Broken, for ada in attempt ${attempt}`))
  expect((await worker()).error).toMatchObject({ name: 'RangeError', message: 'Broken' })

  const final = site(throwing(new NonRetryableError('Never')))
  await final.get()
  expect(final.reported).toHaveLength(1)
})

test("a route's own replaces the shared one, and may throw", async () => {
  const onError = (cause) => Promise.reject(new Error('Reporting failed', { cause }))
  const { get, reported, worker } = site(throwing(new NoSuchCustomer('Unknown')), { onError })
  expect([(await get())[0], reported]).toEqual([500, []])
  expect((await worker()).error).toMatchObject({ message: 'Reporting failed', cause: { message: 'Unknown' } })
})

test('a refusal of ours is reported, but its 429 is not stored as the page', async () => {
  const { get, reported } = site(throwing(new LimitError('maxActivePerScope', 'Busy')))
  expect([(await get())[0], reported.length]).toEqual([500, 2])
})

test('it does not hear of a 5xx response, nor of a handler that stops on a cancel', async () => {
  const broken = site((c) => c.text('Bad gateway', 502))
  expect([(await broken.get())[0], broken.reported]).toEqual([500, []])

  const begun = gate()
  const { app, workers, get, reported } = site((c) => begun.pass() && aborted(c.var.job.signal))
  const id = await idOf(app.request('/'))
  await begun.reached
  await workers.cancel(id)
  expect([(await get())[0], reported]).toEqual([410, []])
})

test.each([stream, streamSSE])('job.fail() keeps half of a %o from being stored', async (helper) => {
  const signals = []
  const { get, reported } = site((c) => {
    const { job } = c.var
    signals.push(job.signal)
    async function write(out) {
      await out.write('id\n1\n')
      if (job.attempt === 1) throw new Error('Connection lost')
      await out.write('2\n')
    }
    return helper(c, write, job.fail)
  })
  expect(await get()).toEqual([200, 'id\n1\n2\n'])
  expect(reported).toEqual(['Connection lost, for ada in attempt 1'])
  expect(signals.map((signal) => signal.aborted)).toEqual([true, false])
})

test('an error from job.fail() is mapped as a throw is', async () => {
  const write = (out) => out.write('id\n').then(throwing(new NoSuchCustomer('Unknown')))
  const { get } = site((c) => stream(c, write, c.var.job.fail))
  expect(await get()).toEqual([404, '{"error":"Unknown"}'])
})

test.each([
  ['passes a limit', 200, 'x'.repeat(1000)],
  ['has a 5xx', 502, 'x'],
  ['is no bytes', 200, 7],
])(
  'a handler whose stream %s is stopped at once, though onError takes its time',
  async (_, status, piece) => {
    let writes = 0
    const stopped = gate()
    const onError = (_, c) => stopped.pass().then(() => c.text('Sorry', 400))
    function handler(c) {
      async function write(out) {
        while (!c.var.job.signal.aborted && ++writes < 50_000) await out.write(piece)
        stopped.open(c.var.job.abortedBy)
      }
      return c.body(stream(c, write).body, status)
    }
    const workers = open({ onError, limits: { streamSize: 10_000 } })
    await new Hono()
      .get('/', workers.wrap({ name: 'page', scope: 'public' }, handler))
      .request('/', patient())
    expect([await stopped.pass(), writes < 100]).toEqual(['failure', true])
  },
)

test.each([
  ['cancel', ({ workers }, job) => workers.cancel(job.id)],
  ['reset', ({ workers }, job) => workers.reset(job.id)],
  ['shutdown', ({ workers }) => workers.close({ timeout: 0 })],
  ['failure', (_, job) => job.fail(new NoSuchCustomer('Unknown'))],
])("the handler's job says that it was aborted by %s", async (expected, end) => {
  const begun = gate()
  const running = site((c) => begun.open(c.var.job) ?? aborted(c.var.job.signal))
  await running.app.request('/')
  const job = await begun.pass()
  expect(job.abortedBy).toBe(undefined)
  const heard = aborted(job.signal).catch(() => job.abortedBy)
  await end(running, job)
  expect(await heard).toBe(expected)
})

test('a body that is short of its length aborts the signal, also when onError gives a page', async () => {
  let job
  function handler(c) {
    job = c.var.job
    return c.body(new Blob(['half']).stream(), 200, { 'Content-Length': '8' })
  }
  const { get } = site(handler, { onError: (error, c) => c.text(error.message, 400) })
  expect([await get(), job.abortedBy]).toEqual([
    [400, expect.stringContaining('ended after 4 bytes, but its Content-Length is 8')],
    'failure',
  ])
})
