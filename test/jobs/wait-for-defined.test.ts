// A defined job's wait beside the other features: slots, caps, limits, retries, versions, cancel and reset.
import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { expect, onTestFinished, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { NEVER } from '../../src/engine/record.js'
import { dueSince } from '../../src/engine/waits.js'
import { gate } from '../support/gate.js'
import { idOf } from '../support/requests.js'
import { open, recordingLogger, skipTime, storage } from '../support/workers.js'
import { recordOf, waitingFor } from './wait-support.js'

const answer = (_, job) => job.waitFor('answer')

async function suspended(workers, job, input = 1, options = undefined) {
  const { id } = await job.start(input, options)
  await waitingFor(workers, id, 'answer')
  return id
}

test('it holds no slot and no place, and resumes ahead of the queue', async () => {
  const workers = open({ concurrency: 1 })
  const busy = gate()
  const order = []
  const body = async (key, job) => {
    if (key.startsWith('waits')) await job.waitFor('answer')
    if (key === 'busy') await busy.pass()
    order.push(key)
  }
  const job = workers.define('job', body, { maxRunning: 1 })
  await suspended(workers, job, 'waits longer')
  const id = await suspended(workers, job, 'waits')
  for (const key of ['busy', 'a', 'b']) await job.start(key)
  await busy.reached
  const sentAt = Date.now()
  await workers.send(id, 'answer')
  expect(dueSince(await recordOf(workers, id))).toBeGreaterThanOrEqual(sentAt)
  busy.open()
  await job.wait('b')
  expect(order).toEqual(['busy', 'waits', 'a', 'b'])
})

test('it uses no retry, logs nothing, and fires no `retrying`, over more waits than are remembered', async () => {
  const logger = recordingLogger()
  const workers = open({ logger })
  const events = []
  for (const event of ['queued', 'started', 'retrying', 'succeeded'])
    workers.on(event, () => events.push(event))
  const job = workers.define('job', async (_, job) => {
    let sum = 0
    for (let n = 0; n < 25; n++) sum += await job.waitFor(`part ${n}`)
    return sum
  })
  const { id } = await job.start(1)
  for (let n = 0; n < 25; n++) {
    await waitingFor(workers, id, `part ${n}`)
    await workers.send(id, `part ${n}`, n)
  }
  expect(await job.wait(1)).toBe(300)
  expect(events).toEqual(['queued', ...Array(26).fill('started'), 'succeeded'])
  expect(await recordOf(workers, id)).toMatchObject({ failures: 0, recoveries: 0 })
  expect(logger.lines).toEqual([])
})

test('it counts against maxActivePerScope and limits.stored, and not against limits.queued', async () => {
  const workers = open({ limits: { queued: 1, stored: 4 } })
  const job = workers.define('job', answer, { maxActivePerScope: 3 })
  for (const n of [1, 2, 3]) await suspended(workers, job, n, { scope: 'ada' })
  await expect(job.start(4, { scope: 'ada' })).rejects.toMatchObject({ limit: 'maxActivePerScope' })
  await suspended(workers, job, 4, { scope: 'bob' })
  await expect(job.start(5, { scope: 'bob' })).rejects.toMatchObject({ limit: 'stored' })
})

test("the wait does not count against the job's timeout", async () => {
  const body = (_, job) => job.waitFor('answer', { timeout: 1200 }).catch((error) => error.message)
  expect(await open().define('job', body, { timeout: 1000 }).wait(1)).toContain('within 1200 ms')
})

test('the deadline is that of the first call, whatever later code says', async () => {
  const place = storage()
  const old = open(place)
  await suspended(
    old,
    old.define('job', (_, job) => job.waitFor('answer', { timeout: 60_000 })),
  )
  await old.close()
  skipTime(61_000)
  await expect(open(place).define('job', answer).wait(1)).rejects.toThrow('within 60000 ms')
})

test('a wait with no timeout is never due, until its value comes', async () => {
  const workers = open()
  const job = workers.define('job', (_, job) => job.waitFor('answer', { timeout: Infinity }))
  const id = await suspended(workers, job)
  expect(await recordOf(workers, id)).toMatchObject({ runAt: NEVER, keepUntil: NEVER, attempt: 1 })
  await workers.send(id, 'answer', 'yes')
  expect(await job.wait(1)).toBe('yes')
})

test("a deadline that has come by another process's clock is not waited for again", async () => {
  const workers = open()
  const job = workers.define('job', answer)
  const record = await recordOf(workers, await suspended(workers, job))
  // As the repair of a clock does.
  await coreOf(workers).engine.transitions.apply({
    record,
    patch: { runAt: Date.now() },
    expect: { rev: record.rev },
  })
  coreOf(workers).runner.workAvailable()
  await expect(job.wait(1)).rejects.toThrow('was sent no "answer"')
})

test('a retry gets the same values and the same timeouts, and runs a failed step again', async () => {
  const workers = open({ backoff: 0, retries: 1 })
  const seen = []
  let tries = 0
  const job = workers.define('job', async (_, job) => {
    const card = await job
      .step('card', () => (++tries === 1 ? Promise.reject(new Error()) : 'card'))
      .catch(() => 'cash')
    const early = await job.waitFor('early', { timeout: 0 }).catch(() => 'none')
    if (seen.push([card, early, await job.waitFor('answer')]) === 1) throw new Error('Blip')
  })
  const id = await suspended(workers, job)
  await workers.send(id, 'early', 'late')
  await workers.send(id, 'answer', 'yes')
  await job.wait(1)
  expect(seen).toEqual([
    ['cash', 'none', 'yes'],
    ['card', 'none', 'yes'],
  ])
})

test('a step that fails beside the wait, and is caught, does not run again', async () => {
  const workers = open()
  const broken = vi.fn(() => sleep(20).then(() => Promise.reject(new Error('Broken'))))
  const job = workers.define('job', (_, job) =>
    Promise.all([job.waitFor('answer'), job.step('broken', broken).catch((error) => error.message)]),
  )
  await workers.send(await suspended(workers, job), 'answer', 'yes')
  expect([await job.wait(1), broken.mock.calls.length]).toEqual([['yes', 'Broken'], 1])
})

test.each(['value', 'deadline'])('a wait that ends by its %s is no retry to a failed child', async (end) => {
  const workers = open({ backoff: 0 })
  const runs = { before: 0, after: 0 }
  const child = workers.define('child', (key) => {
    runs[key]++
    throw new Error('Broken')
  })
  const body = async (_, job) => {
    if (job.attempt === 1) throw new Error('Blip')
    await sleep(2)
    await child.wait('after').catch(() => {})
    await job.waitFor('answer', { timeout: end === 'value' ? 60_000 : 100 }).catch(() => {})
    await child.wait('before').catch(() => {})
  }
  const job = workers.define('job', body, { retries: 1 })
  await child.wait('before').catch(() => {})
  await sleep(2)
  if (end === 'value') await workers.send(await suspended(workers, job), 'answer')
  await job.wait(1)
  // Only the child that had failed before the job's one retry is run again.
  expect(runs).toEqual({ before: 2, after: 1 })
})

test('a job is not suspended while it waits for another job beside the wait', async () => {
  const workers = open()
  const hold = gate()
  const child = workers.define('child', hold.pass)
  const job = workers.define('job', (_, job) => {
    const ask = (price) => job.step('ask', () => workers.send(job.id, 'answer', price))
    return Promise.all([job.waitFor('answer'), child.wait(1).then(ask)])
  })
  const { id } = await job.start(1)
  await hold.reached
  await workers.define('other', () => {}).wait(1)
  hold.open(7)
  expect([await job.wait(1), (await workers.get(id)).attempt]).toEqual([[7, true], 1])
})

test('a job is not suspended if its value came to another process during a step beside the wait', async () => {
  const place = storage()
  const [workers, webhook] = [open(place), open(place)]
  const job = workers.define('job', (n, job) =>
    Promise.all([job.waitFor('answer'), job.step('ask', () => ask(job.id, n))]),
  )
  async function ask(id, n) {
    // By the end of another job, the wait has looked for its value and found none.
    await other.wait(n)
    return webhook.send(id, 'answer', n)
  }
  const other = workers.define('other', () => {})
  for (let n = 0; n < 10; n++) expect([await job.wait(n), (await job.get(n)).attempt]).toEqual([[n, true], 1])
})

test('a parent waits for a child that is suspended', async () => {
  const workers = open({ concurrency: 1 })
  const child = workers.define('child', answer)
  const result = workers.define('parent', () => child.wait(1)).wait(1)
  await workers.send(await suspended(workers, child), 'answer', 'yes')
  expect(await result).toBe('yes')
})

test.each([
  ['cancel', 'cancelled'],
  ['reset', 'reset'],
])('a %s ends the wait, and its values go with the run', async (action, reason) => {
  const workers = open()
  const job = workers.define('job', async (_, job) => [
    await job.waitFor('answer'),
    await job.waitFor('other'),
  ])
  const id = await suspended(workers, job)
  await workers.send(id, 'other', 'old')
  const ended = job.wait(1).catch((error) => error.reason)
  await expect.poll(() => coreOf(workers).watcher.watching).toBe(true)
  await workers[action](id)
  expect([await ended, await workers.send(id, 'answer', 'old')]).toEqual([reason, false])
  expect((await recordOf(workers, id))?.waiting).toBeFalsy()

  const next = await suspended(workers, job, 1, { rerun: true })
  for (const name of ['other', 'answer']) await workers.send(next, name, 'new')
  expect(await job.wait(1)).toEqual(['new', 'new'])
})

test('a new version joins the waiting Worker, and resumes it with its own code', async () => {
  const place = storage()
  const define = (workers, version) =>
    workers.define(
      'job',
      async (_, job) => [await job.step('by', () => version), await job.waitFor('answer'), version],
      { version },
    )
  const old = open(place)
  const id = await suspended(old, define(old, 'one'))
  await old.close()
  const workers = open(place)
  const job = define(workers, 'two')
  expect(await job.start(1)).toMatchObject({ id, state: 'queued', attempt: 1 })
  await workers.send(id, 'answer', 'yes')
  expect(await job.wait(1)).toEqual(['one', 'yes', 'two'])
  expect(await job.get(1)).toMatchObject({ id, state: 'succeeded' })
})

test.each(['is suspended', 'finds its value'])(
  'a Worker that %s is exempt from abandonAfter',
  async (how) => {
    const workers = open()
    const hold = gate()
    let before: { keepUntil: number }
    const body = async (_, job) => {
      before ??= await recordOf(workers, job.id)
      if (how === 'finds its value') await workers.send(job.id, 'answer')
      await job.waitFor('answer')
      await hold.pass()
    }
    const job = workers.define('job', body, { abandonAfter: 60_000 })
    const app = new Hono().get('/', job.page({ input: () => 1, grace: 0 }), (c) => c.text('Done'))
    const id = await idOf(app.request('/'))
    if (how === 'is suspended') {
      expect(await waitingFor(workers, id, 'answer')).toMatchObject({ keepUntil: NEVER })
      await workers.send(id, 'answer')
    }
    await hold.reached
    await app.request('/')
    expect(before.keepUntil).toBeLessThan(NEVER)
    expect(await recordOf(workers, id)).toMatchObject({ keepUntil: NEVER })
  },
)

test('output does not pile up over many resumes', async () => {
  const workers = open({ limits: { storedSize: 350_000 } })
  const job = workers.define('job', async (_, job) => {
    job.write('x'.repeat(100_000))
    for (let n = 0; n < 8; n++) await job.waitFor(`part ${n}`)
  })
  const { id } = await job.start(1)
  for (let n = 0; n < 8; n++) {
    expect((await waitingFor(workers, id, `part ${n}`)).progress.live.output.end).toBe(100_000)
    expect(await workers.send(id, `part ${n}`)).toBe(true)
  }
  await job.wait(1)
})

test('the bar does not fall back while waits are replayed', async () => {
  const workers = open()
  const hold = gate()
  const job = workers.define('job', async (_, job) => {
    job.progress({ done: 1, total: 3 })
    if (job.attempt === 3) await hold.pass()
    await job.waitFor('first')
    job.progress({ done: 2 })
    await job.waitFor('answer')
  })
  const { id } = await job.start(1)
  for (const name of ['first', 'answer']) {
    await waitingFor(workers, id, name)
    await workers.send(id, name)
  }
  await hold.reached
  await sleep(300)
  expect((await workers.get(id)).progress).toEqual({ done: 2, total: 3 })
})

test('the usual duration has the work on both sides of a wait, and not the wait', async () => {
  const workers = open()
  const job = workers.define('job', async (_, job) => {
    await job.step('before', () => sleep(100))
    await job.waitFor('answer')
    await job.step('after', () => sleep(100))
  })
  const id = await suspended(workers, job)
  const { now } = Date
  const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + 3_600_000)
  onTestFinished(() => clock.mockRestore())
  await workers.send(id, 'answer')
  await job.wait(1)
  const { estimates, engine } = coreOf(workers)
  const { usual } = await estimates.of('job')
  expect(usual).toBeGreaterThan(190)
  expect(usual).toBeLessThan(60_000)
  expect(await engine.queries.history({ since: now() - 60_000, step: 60_000, name: 'job' })).toMatchObject([
    { totalTime: usual },
  ])
})
