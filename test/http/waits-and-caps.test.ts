// What each kind of client is told while its Worker waits for a sent value, a cap or a rate.
import { Hono } from 'hono'
import { follow } from 'hono-worker/client'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { browser, idOf, panel, patient, textOf } from '../support/requests.js'
import { listen } from '../support/server.js'
import { slowApp } from '../support/slow-site.js'
import { collectUpdates, streamedPoll } from '../support/updates.js'
import { open, skipTime } from '../support/workers.js'

const statusIn = (page) => /class="hono-worker-status"[^>]*>([^<]*)/.exec(page)?.[1]

const ROUTES = {
  'a defined job'(workers, work, page, options) {
    const job = workers.define('job', (_, job) => work(job), options)
    return new Hono().get('/:n', job.page({ input: (c) => c.req.path, ...page }), (c) => c.text(c.var.result))
  },
  'a wrapped handler'(workers, work, page, options) {
    const handler = async (c) => c.text(await work(c.var.job))
    return new Hono().get('/:n', workers.wrap({ name: 'job', scope: 'public', ...page, ...options }, handler))
  },
}

describe.each(Object.keys(ROUTES))('%s that waits', (kind) => {
  function site(work, page, options) {
    const workers = open({ lease: 3_600_000 })
    const app = ROUTES[kind](workers, work, { grace: 0, ...page }, options)
    const status = async (path = '/1') => statusIn(await textOf(app.request(path, browser())))
    return { workers, app, status }
  }

  test('shows its label as text, with no time left, no place in the queue and no deadline', async () => {
    const { workers, app, status } = site((job) => {
      job.progress({ done: 1, total: 4, message: 'Ordering' })
      return job.waitFor('secret-name', { label: 'Rendering <b>' })
    })
    // A finished run gives the job a usual time.
    await workers.send(await idOf(app.request('/0')), 'secret-name', 'done')
    await app.request('/0', patient())
    await expect.poll(status).toBe('Rendering &lt;b&gt;')
    skipTime(10_000)

    const [page, fragment] = await Promise.all(
      [browser(), panel()].map((as) => textOf(app.request('/1', as))),
    )
    for (const markup of [page, fragment]) {
      expect(markup).toContain('Rendering &lt;b&gt;')
      expect(markup).toContain('1 of 4')
      expect(markup).not.toMatch(/left<|queue|Starts|longer than usual|data-usual|secret-name/)
    }
    expect(Number(/every (\d+)ms/.exec(fragment)[1])).toBeLessThan(10_000)
    const json = await app.request('/1')
    expect(json.headers.get('Retry-After')).toBe('1')
    expect((await json.json()).progress).toEqual({ done: 1, total: 4, message: 'Rendering <b>' })
  })

  test('is running to a custom view, and has words of ours without a label', async () => {
    let view
    const loading = (given) => {
      view = given
      return `<p class="hono-worker-status">${given.status}</p>`
    }
    const { status } = site((job) => job.waitFor('answer'), { loading })
    await expect.poll(status).toBe('Waiting for a reply')
    expect(view).toMatchObject({
      state: 'running',
      position: undefined,
      startsAt: undefined,
      remaining: undefined,
    })
  })

  test('redraws an open page as the wait begins and ends, and does not call what follows a retry', async () => {
    const [before, after] = [gate(), gate()]
    const work = async (job) => {
      if (job.attempt === 1) throw new Error('Once')
      await before.pass()
      await job.waitFor('answer', { label: 'Asking' })
      return after.pass()
    }
    const { workers, app } = site(work, {}, { retries: 1, backoff: 0 })
    const id = await idOf(app.request('/1'))
    const updates = collectUpdates(await app.request('/1', browser(streamedPoll(id))))
    const shown = () => statusIn(updates.findLast(({ view }) => view)?.view)
    await expect.poll(shown).toBe('Retrying: attempt 2')
    before.open()
    await expect.poll(shown).toBe('Asking')
    await workers.send(id, 'answer', 'yes')
    await expect.poll(shown).toBe(kind === 'a defined job' ? 'Working on it' : 'Retrying: attempt 2')
    after.open('done')
    await updates.ended
  })

  test('keeps follow and a held request waiting through two waits', async () => {
    const work = async (job) =>
      `${await job.waitFor('a', { label: 'First' })} ${await job.waitFor('b', { label: 'Second' })}`
    const { workers, app } = site(work, { hold: (c) => c.req.header('held') === 'yes' })
    const { url } = await listen(app)
    const onProgress = ({ message }, { id }) => {
      if (message) void workers.send(id, message === 'First' ? 'a' : 'b', message)
    }
    const answers = [fetch(`${url}/1`, { headers: { held: 'yes' } }), follow(`${url}/1`, { onProgress })]
    expect(await Promise.all(answers.map(textOf))).toEqual(['First Second', 'First Second'])
  })

  test.each([
    [{ maxRunning: 1 }, 'how many of these run at once'],
    [{ maxRunningPerScope: 1 }, 'how many of these run at once'],
    [{ rate: { limit: 1, per: 3_600_000 } }, 'how often these can start'],
  ])('for %j says so, on a page and in a panel', async (options, words) => {
    const hold = gate()
    const { app, status } = site(hold.pass, {}, options)
    await app.request('/0')
    await hold.reached
    const expected = `Waiting to start: number 1 in the queue. There is a limit on ${words}.`
    await expect.poll(status).toBe(expected)
    expect(statusIn(await textOf(app.request('/1', panel())))).toBe(expected)
  })
})

test("a cap on a scope is the visitor's own, and its words can be replaced", async () => {
  const text = { position: 'Nr. {position}', maxRunningPerScope: '{status}, etter dine egne' }
  const site = slowApp({ scope: (c) => c.req.header('user'), maxRunningPerScope: 1, text })
  const status = async (query, user) =>
    statusIn(await textOf(site.app.request(`/slow?${query}`, browser({ user }))))
  await status('a', 'ada')
  await site.job()
  await expect.poll(() => status('b', 'ada')).toBe('Nr. 1, etter dine egne')
  await expect.poll(() => status('b', 'bob')).toBe('Working on it')
})
