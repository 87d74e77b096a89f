// A submission runs once: what joins it, what repeats it, and what becomes of it when its process goes.
import { dashboard } from 'hono-worker/dashboard'
import { describe, expect, test } from 'vitest'
import { coreOf } from '../../../src/core/core-behind-workers.js'
import { statusOf, textOf } from '../../support/requests.js'
import { form, json, orderApp } from '../../support/submissions.js'
import { open, skipTime, storage } from '../../support/workers.js'

const WAIT = { Prefer: 'wait=30' }
const keyed = (value, key, more) => json(value, { 'Idempotency-Key': key, ...more })
const fails = () => Promise.reject(new Error('no'))
const engineOf = ({ workers }) => coreOf(workers, 'workers').engine
const upload = (text, name = 'a.csv') => form({ label: 'May', file: new File([text], name) })

/** Two apps on one storage. */
function twoApps(options, workersOptions) {
  const place = storage()
  return [0, 1].map(() => orderApp(options, { workers: open({ ...place, ...workersOptions }) }))
}

describe('without a key', () => {
  test('the same submission joins an unfinished run, in any process, and never reuses a finished one', async () => {
    const [site, other] = twoApps()
    const [first, second] = await Promise.all([site.submit(), site.submit()])
    expect([second.id, (await other.submit()).id]).toEqual([first.id, first.id])
    site.finish()
    await site.outcome(first)
    expect(await textOf(site.send(json(1, WAIT)))).toBe('{"run":2}')
    expect([await textOf(other.outcome(first)), other.jobs]).toEqual(['{"run":1}', []])
  })

  test('another method, URL, content or scope is another run, and in the public scope each is', async () => {
    const site = orderApp()
    const others = [
      [json(1)],
      [json(2)],
      [json(1, {}, 'PUT')],
      [json(1), '/orders/north?a'],
      [json(1), '/orders/south'],
      [json(1, { 'X-User': 'bob' })],
    ]
    for (const args of others) await site.submit(...args)
    await site.began(others.length)
    const everyone = orderApp({ scope: 'public' })
    expect((await everyone.submit()).id).not.toBe((await everyone.submit()).id)
  })

  test.each([undefined, 'formData', 'parseBody'])(
    "a form's content is its fields and files, after middleware's %s",
    async (read) => {
      const before = (app) => read && app.post('*', (c, next) => c.req[read]().then(next))
      const respond = async (c) => c.text(await (await c.req.parseBody()).file.text())
      const site = orderApp({}, { before, respond })
      const first = await site.submit(upload('1,2'))
      expect((await site.submit(upload('1,2'))).id).toBe(first.id)
      for (const other of [upload('1,3'), upload('1,2', 'b.csv')])
        expect((await site.submit(other)).id).not.toBe(first.id)
      site.finish()
      expect(await textOf(site.outcome(first))).toBe('1,2')
    },
  )

  test.each(['succeeded', 'failed', 'cancelled'])(
    'nothing of the body or the query is kept once it has %s',
    async (state) => {
      const site = orderApp({}, { respond: state === 'failed' ? fails : undefined })
      const { records } = engineOf(site)
      const worker = await site.submit(json('hunter2'), '/orders/north?token=hunter2')
      const unfinished = await records.get(worker.id)
      if (state === 'cancelled') await site.workers.cancel(worker.id)
      site.finish()
      await site.outcome(worker)
      const finished = await records.get(worker.id)
      expect(finished.state).toBe(state)
      expect(JSON.stringify([unfinished, finished])).not.toContain('hunter2')
      expect(JSON.stringify(finished)).not.toContain(unfinished.key)
      expect((await records.find(unfinished.key)).latest).toBeUndefined()
      expect([await site.workers.reset(worker.id), await site.workers.get(worker.id)]).toEqual([
        true,
        undefined,
      ])
    },
  )
})

describe('an Idempotency-Key', () => {
  test('joins a run, gives its result again for ttl, and gets 422 with other content', async () => {
    const site = orderApp({ ttl: 60_000, scope: 'public' })
    const { id } = await site.submit(keyed(1, 'k'))
    expect((await site.submit(keyed(1, '"k"'))).id).toBe(id)
    expect(await statusOf(site.send(keyed(2, 'k')))).toBe(422)
    site.finish()
    for (let repeat = 0; repeat < 2; repeat++)
      expect(await textOf(site.send(keyed(1, 'k', WAIT)))).toBe('{"run":1}')
    expect(await statusOf(site.send(keyed(1, 'k'), '/orders/south'))).toBe(422)
    expect(await statusOf(site.send(keyed(1, '""')))).toBe(400)
    skipTime(60_001)
    expect(await textOf(site.send(keyed(2, 'k', WAIT)))).toBe('{"run":2}')
  })

  test('belongs to its scope, and keys the digest of its content', async () => {
    const site = orderApp()
    const runs = [keyed(1, 'k'), keyed(1, 'k', { 'X-User': 'bob' }), keyed(1, 'other')]
    const records = await Promise.all(
      runs.map(async (init) => engineOf(site).records.get((await site.submit(init)).id)),
    )
    await site.began(3)
    expect(records[2].extras.submission.content).not.toBe(records[0].extras.submission.content)
  })

  test('gives a failure again past failureTtl, also under another version', async () => {
    const place = storage()
    const [site, next] = ['1', '2'].map((version) =>
      orderApp({ version }, { workers: open(place), respond: fails }),
    )
    site.finish()
    const failure = await textOf(site.send(keyed(1, 'k', WAIT)))
    skipTime(30 * 60_000)
    expect([await textOf(next.send(keyed(1, 'k'))), next.jobs]).toEqual([failure, []])
  })

  test('starts anew after an interruption, with the same content only, while the old URL keeps its failure', async () => {
    const [site, next] = twoApps()
    const first = await site.submit(keyed(1, 'k'))
    await site.workers.close({ timeout: 0 })
    next.finish()
    expect(await statusOf(next.send(keyed(2, 'k')))).toBe(422)
    expect(await statusOf(next.send(keyed(1, 'k', WAIT)))).toBe(201)
    expect(await statusOf(next.outcome(first))).toBe(500)
  })
})

describe('it never runs again', () => {
  test('for Retry, on its page or on the dashboard', async () => {
    const site = orderApp({}, { respond: fails })
    site.app.route('/admin', dashboard(site.workers, { authorize: () => true }))
    const worker = await site.submit()
    site.finish()
    await site.outcome(worker)
    expect(await statusOf(site.outcome(worker, { 'Hono-Worker': `retry.${worker.id}` }))).toBe(500)
    const page = await textOf(site.app.request(`/admin?view=worker&id=${worker.id}`))
    expect([page.includes('Reset this Worker'), page.includes('Retry')]).toEqual([true, false])
    const { actions, engine } = coreOf(site.workers, 'workers')
    await actions.retry(await engine.records.get(worker.id), { withoutRequest: true })
    expect([(await site.workers.list()).items.length, site.jobs.length]).toEqual([1, 1])
  })

  test('for a reset', async () => {
    const site = orderApp()
    const worker = await site.submit()
    await site.began()
    const waiting = site.outcome(worker)
    await site.workers.reset({ name: 'order' })
    expect([await statusOf(waiting), (await site.workers.list()).items]).toEqual([404, []])
  })

  test('for Vary, or once it has expired', async () => {
    const respond = (c) => c.text(c.req.header('Accept-Language'), 200, { Vary: 'Accept-Language' })
    const site = orderApp({ ttl: 60_000, staleWhileRevalidate: Infinity }, { respond })
    const worker = await site.submit(json(1, { 'Accept-Language': 'de' }))
    site.finish()
    expect(await textOf(site.outcome(worker, { 'Accept-Language': 'en' }))).toBe('de')
    skipTime(60_001)
    expect([await statusOf(site.outcome(worker)), site.jobs.length]).toEqual([404, 1])
  })

  test('when its process closes: it fails and says so, whether it was running or queued', async () => {
    const [site, next] = twoApps({ concurrency: 1, retries: 3 })
    const failed = []
    site.workers.on('failed', ({ error }) => failed.push(error.name))
    const both = [await site.submit(json(1)), await site.submit(json(2))]
    await site.began()
    await site.workers.close({ timeout: 0 })
    expect(failed).toEqual(['InterruptedError', 'InterruptedError'])
    expect(await statusOf(site.send(json(3)))).toBe(503)
    for (const worker of both) {
      expect(await (await next.outcome(worker)).json()).toMatchObject({
        status: 500,
        title: expect.stringContaining('server stopped'),
      })
      expect(await textOf(next.outcome(worker, { Accept: 'text/html' }))).toContain(
        'The server stopped before',
      )
    }
    expect([site.jobs.length, next.jobs.length]).toEqual([1, 0])
  })

  test('when a process of 0.2.0 has put it back in the queue, even if its handler then asks for a retry', async () => {
    const site = orderApp({ retries: 1, backoff: 0 }, { respond: fails })
    const { records, transitions } = engineOf(site)
    const worker = await site.submit()
    await site.began()
    const record = await records.get(worker.id)
    // This is all that 0.2.0 knows to do with the attempt of a runner that it takes for frozen.
    const patch = { state: 'queued', token: null, runner: null, recoveries: 1 }
    await transitions.apply({ record, patch, expect: { token: record.token } })
    site.finish()
    expect(await transitions.claimWrapped(worker.id)).toBeUndefined()
    expect([await statusOf(site.outcome(worker)), site.jobs.length]).toEqual([500, 1])
  })
})

test('list() takes several states, with any other filter and across pages', async () => {
  const site = orderApp({ concurrency: 1, tags: async (c) => [String((await c.req.json()) % 2)] })
  const ids = []
  for (const n of [0, 1, 2, 3]) ids.push((await site.submit(json(n))).id)
  await site.began()
  await site.workers.cancel(ids[2])
  const listed = async (options) => (await site.workers.list(options)).items.map(({ id }) => ids.indexOf(id))
  const state = ['queued', 'running']
  expect(await listed({ state })).toEqual([3, 1, 0])
  expect(await listed({ state, scope: 'ada', tag: '0' })).toEqual([0])
  expect(await listed({ state: ['cancelled', 'running', 'running'], tag: '0' })).toEqual([2, 0])
  expect(await listed({ state, cursor: (await site.workers.list({ state, limit: 2 })).cursor })).toEqual([0])
  for (const wrong of [[], ['queued', 'done']])
    await expect(listed({ state: wrong })).rejects.toThrow('"state"')
})
