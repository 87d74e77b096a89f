import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { aborted, gate } from '../support/gate.js'
import { open, recordingLogger, skipTime, storage } from '../support/workers.js'
import { admin, endless, failing, hrefOf, idsIn, pageOf, part, reaches, textOf } from './support.js'

const HOUR = 3_600_000

describe('the overview', () => {
  test('counts Workers by state, for all jobs and for each', async () => {
    const site = admin()
    const { workers } = site
    const quick = workers.define('quick', (n) => n)
    const slow = workers.define('slow', endless, { concurrency: 1 })
    workers.define('unused', () => {})
    await Promise.all([quick.wait(1), quick.wait(2), workers.define('bad', failing).wait().catch(String)])
    await reaches(workers, await slow.start(1), 'running')
    for (const n of [2, 3, 4, 5]) await slow.start(n)
    await slow.cancel(5)

    expect(await site.text('', 'counts')).toBe('Queued 3 Running 1 Succeeded 2 Failed 1 Cancelled 1')
    expect(await site.text('?name=quick', 'counts')).toBe(
      'Queued 0 Running 0 Succeeded 2 Failed 0 Cancelled 0',
    )
    await expect.poll(() => site.text('', 'job-slow')).toBe('slow 3 1 0 0 1 1')
    await expect.poll(() => site.text('', 'job-unused')).toBe('unused 0 0 0 0 0 1')
  })

  test('names the queued Workers that no runner serves, until one does', async () => {
    const shared = storage()
    const site = admin({ workers: open({ ...shared, run: false }) })
    const worker = await site.workers.define('lonely', endless).start(1, { delay: HOUR })
    for (const query of ['', '?view=workers', '?view=runners', pageOf(worker)]) {
      expect(await site.text(query, 'unclaimed')).toMatch(
        /No runner serves this job: lonely \(1 queued Worker\)/,
      )
    }
    open(shared).define('lonely', endless)
    await expect.poll(() => site.text('', 'unclaimed')).toBe('')
  })

  test('charts outcomes and run times, which outlive their Workers for a week', async () => {
    const site = admin({ workers: open({ lease: 10 * 24 * HOUR }) })
    const hold = gate()
    const job = site.workers.define('job', () => hold.pass())
    const done = job.wait()
    await hold.reached
    skipTime(2.5 * HOUR)
    hold.open()
    await done
    await site.workers.define('bad', failing).wait().catch(String)
    await job.reset()

    expect(await site.text('', 'outcomes')).toContain('Succeeded 1 Failed 1 Cancelled 0')
    expect(await site.text('?name=job', 'outcomes')).toContain('Succeeded 1 Failed 0')
    expect(await site.text('', 'run-times')).toContain('Mean 1 h 15 min Longest 2 h 30 min')
    const bars = (await site.html('?name=job')).matchAll(/<rect data-series="(\w+)".*?height="([\d.]+)"/g)
    expect([...bars].map(([, series, height]) => [series, Math.round(height)])).toEqual([
      ['succeeded', 75],
      ['longest', 94],
      ['mean', 94],
    ])

    skipTime(2 * HOUR)
    expect(await site.text('', 'history')).toContain('No Worker finished in this time')
    expect(await site.text('?range=24h', 'outcomes')).toContain('Succeeded 1 Failed 1')
    await job.wait()
    // This reading joins the buckets that are over, from memory, to the current one.
    expect(await site.text('?range=24h', 'outcomes')).toContain('Succeeded 2 Failed 1')
    skipTime(5 * 24 * HOUR)
    expect(await site.text('?range=7d', 'outcomes')).toContain('Succeeded 2 Failed 1')
    skipTime(3 * 24 * HOUR)
    expect(await site.text('?range=7d', 'outcomes')).toContain('Succeeded 0 Failed 0')
  })
})

describe('the list', () => {
  test('pages through a filter, newest first, while more Workers arrive', async () => {
    const site = admin({ workers: open({ run: false }) })
    const [wanted, other] = ['a & b?', 'other'].map((name) => site.workers.define(name, endless))
    const ids = []
    for (let n = 0; n < 60; n++) {
      ids.unshift((await wanted.start(n)).id)
      await other.start(n)
    }
    await wanted.cancel(59)

    const pages = []
    for (let query = '?view=workers&name=a+%26+b%3F&state=queued'; query; ) {
      const page = await site.html(query)
      pages.push(idsIn(page))
      query = hrefOf(page, 'older')
      await wanted.start(100 + pages.length)
    }
    expect(pages.map((page) => page.length)).toEqual([25, 25, 9])
    expect(pages.flat()).toEqual(ids.slice(1))
    expect(idsIn(await site.html('?view=workers&name=&state=cancelled'))).toEqual([ids[0]])
    expect(await site.text('?view=workers&name=nothing')).toContain('No stored Worker matches')
  })

  test('gives the input, and the progress, error or start of each Worker', async () => {
    const site = admin()
    const { workers } = site
    const row = ({ id }) => site.text('?view=workers', `worker-${id}`)
    const job = workers.define('job', (input, job) => {
      job.progress({ done: 1200, total: 3000, message: 'Adding up' })
      return endless(input, job)
    })
    const running = await job.start({ month: '2026-01' })
    const delayed = await job.start('later', { delay: 72 * HOUR })
    const failed = await workers.define('bad', failing).start()
    await expect.poll(() => row(running)).toContain("{ month: '2026-01' } Running 1,200 of 3,000 Adding up")
    await expect.poll(() => row(failed)).toContain('Failed RangeError: Out of paper')
    expect(await row(delayed)).toContain('later Queued Starts in 3 d')
  })
})

describe("a Worker's page", () => {
  test('shows the end of its output, as text', async () => {
    const site = admin()
    const job = site.workers.define(
      'job',
      (_, job) => job.write(`${'x'.repeat(100_000)}<b>The end</b>`) ?? aborted(job.signal),
    )
    const worker = await job.start()
    await expect
      .poll(() => site.text(pageOf(worker), 'output'))
      .toMatch(/^Output The end of 97.7 KiB x+<b>The end<\/b>$/)
  })

  test("shows an error's code and causes, as text", async () => {
    const site = admin()
    const cause = Object.assign(new RangeError('<b>Quota</b>'), { code: 507 })
    const job = site.workers.define('upload', () =>
      Promise.reject(Object.assign(new Error('Failed', { cause }), { code: 'E_QUOTA' })),
    )
    const { worker } = await job.wait().catch((error) => error)
    expect(await site.text(pageOf(worker), 'error')).toMatch(
      /Error: Failed E_QUOTA .* Caused by RangeError: <b>Quota<\/b> 507/,
    )
  })

  test('shows its input, progress, steps, attempts, error and result', async () => {
    const site = admin()
    const hold = gate()
    const run = async (_input, job) => {
      await job.step('fetch', () => new Map([['rows', 12n]]))
      if (job.attempt === 1) failing()
      job.progress({ done: 2, total: 3, message: 'Adding up' })
      return hold.pass()
    }
    const job = site.workers.define('job', run, { retries: 1, backoff: 0, ttl: Infinity })
    const worker = await job.start({ since: new Date(0) }, { scope: 'session-secret' })
    const shown = (id) => site.text(pageOf(worker), id)

    await expect.poll(() => shown('progress')).toBe('Progress Adding up 2 of 3')
    expect(await shown('input')).toContain('{ since: 1970-01-01T00:00:00.000Z }')
    expect(await shown('steps')).toMatch(/1\. fetch .* Map\(1\) \{ 'rows' => 12n \}/)
    expect(await shown('attempts')).toMatch(/Attempt 1 Failed .* Out of paper Attempt 2 Running/)
    expect(await shown('error')).toMatch(/Latest error RangeError: Out of paper Stack .*support\.ts/)
    expect(await shown('facts')).toMatch(new RegExp(`Scope Private .* pid ${process.pid}`))
    expect(await shown()).not.toContain('session-secret')
    expect(await site.html(pageOf(worker))).toContain('data-live')

    hold.open({ total: 7 })
    await expect.poll(() => shown('result')).toContain('{ total: 7 }')
    expect(await shown('error')).toBe('')
    expect(await shown('facts')).toContain('Expires Never')
    expect(await site.html(pageOf(worker))).not.toContain('data-live')
  })

  test('gives the place in the queue', async () => {
    const site = admin({ workers: open({ run: false }) })
    const job = site.workers.define('job', endless)
    await job.start(1)
    expect(await site.text(pageOf(await job.start(2)), 'progress')).toContain('number 2 in the queue')
  })

  test('lists an attempt that was handed back once', async () => {
    const shared = storage()
    const site = admin({ workers: open(shared) })
    const leaving = open(shared)
    const worker = await leaving.define('job', endless).start()
    await reaches(leaving, worker, 'running')
    await leaving.close({ timeout: 0 })
    await site.workers.cancel(worker.id)
    expect(await site.text(pageOf(worker), 'attempts')).toMatch(/Detail Attempt 1 Handed back .* shut down$/)
  })
})

test('the runners page says what each runner is doing', async () => {
  const shared = storage()
  const site = admin({ workers: open({ ...shared, run: false }) })
  const busy = open({ ...shared, concurrency: 30 })
  const job = busy.define('export', endless)
  open({ ...shared, concurrency: Infinity }).define('mail', endless)
  const first = await job.start('the first')
  for (let n = 0; n < 22; n++) await job.start(n)

  const cards = async () => (await site.html('?view=runners')).split('<section').slice(1).map(textOf)
  await expect
    .poll(cards)
    .toEqual(
      expect.arrayContaining([
        expect.stringMatching(/0 of 16 running .* It runs no jobs/),
        expect.stringMatching(/ 0 running .* mail Idle/),
        expect.stringMatching(/23 of 30 running .* export .* the first Running .* 3 more running/),
      ]),
    )
  const ids = idsIn(await site.html('?view=runners'))
  expect([ids.length, ids[0]]).toEqual([20, first.id])
})

test('the runners page keeps showing a Worker whose runner has gone silent', async () => {
  const site = admin()
  await reaches(site.workers, await site.workers.define('export', endless).start('left behind'), 'running')
  vi.spyOn(coreOf(site.workers).engine.queries, 'runners').mockResolvedValue([])
  expect(await site.text('?view=runners')).toMatch(
    /No runner is alive\. On a silent runner .* left behind Running/,
  )
})

test('the runners page says when more are running than it has read', async () => {
  const site = admin({ workers: open({ concurrency: Infinity }) })
  const job = site.workers.define('export', endless)
  await Promise.all(Array.from({ length: 1001 }, (_, n) => job.start(n)))
  await expect.poll(() => site.text('?view=runners')).toContain('These figures cover the newest 1,000')
})

test('the schedules page gives each timing and next run', async () => {
  const site = admin()
  expect(await site.text('?view=schedules')).toContain('No live process declares a schedule')
  const job = site.workers.define('warm', () => {})
  job.schedule({ page: 'home' }, { every: 3 * HOUR })
  job.schedule('new year', { cron: '0 9 1 1 *', timezone: 'Asia/Tokyo' })
  const shown = () => site.text('?view=schedules', 'schedules')
  await expect.poll(shown).toContain("warm { page: 'home' } Every 3 h in 3 h")
  await expect.poll(shown).toMatch(/new year 0 9 1 1 \* Asia\/Tokyo in .* \d{4}-01-01 00:00:00 UTC/)
})

test.each([
  ['?view=constructor', 400],
  ['?view=workers&state=lost', 400],
  ['?view=workers&cursor=not-a-cursor!', 400],
  ['?range=1y', 400],
  ['?notice=Call+this+number', 400],
  ['?asset=page.js', 400],
  ['?view=worker', 404],
  ['?view=worker&id=%00%FF', 404],
  ['?name=%00%FF%', 200],
])('%s is answered with %i', async (query, status) => {
  const answer = await admin().get(query)
  expect([answer.status, answer.headers.get('content-type')]).toEqual([status, 'text/html; charset=UTF-8'])
})

test('without storage, every page and action is a 503 that says so', async () => {
  const logger = recordingLogger()
  const site = admin({ workers: open({ logger }) })
  await site.workers.close()
  const views = ['overview', 'workers', 'worker&id=1', 'runners', 'schedules']
  const answers = [...views.map((view) => site.get(`?view=${view}`)), site.post('?action=cancel&target=1')]
  for (const answer of await Promise.all(answers)) {
    expect([answer.status, answer.headers.get('retry-after')]).toEqual([503, '2'])
    expect(textOf(part(await answer.text(), 'content'))).toContain('Storage is out of reach')
  }
  expect((await site.get('?asset=dashboard.css')).status).toBe(200)
  expect(logger.lines.filter(({ message }) => message.includes('dashboard'))).toHaveLength(1)
})
