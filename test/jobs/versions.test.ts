import { Hono } from 'hono'
import { describe, expect, test, vi } from 'vitest'
import { gate } from '../support/gate.js'
import { browser, idOf, patient, textOf } from '../support/requests.js'
import { open, skipTime, storage } from '../support/workers.js'

const HOUR = 3_600_000

/** Each call of what it gives is one more process on the same storage. */
function deploys() {
  const shared = storage()
  return (version, options) => open({ ...shared, version, ...options })
}

const pageOf = (job, options) =>
  new Hono().get('/:id?', job.page({ input: () => 1, grace: 0, ...options }), (c) => c.text(c.var.result))

describe.each([
  ['1', '2'],
  [undefined, '2'],
  ['1', undefined],
])('a deploy from version %s to %s', (from, to) => {
  test('resumes a run from its steps, and the result is the new version’s alone', async () => {
    const deploy = deploys()
    const stop = gate()
    const work = (name) => async (_, job) =>
      `${await job.step('first', () => name)} ${name === 'old' ? await stop.pass() : name}`
    const old = deploy(from)
    const { id } = await old.define('job', work('old')).start({ file: new Blob(['rows']) })
    await stop.reached
    await old.close({ timeout: 0 })

    const workers = deploy(to)
    const job = workers.define('job', work('new'))
    const input = { file: new Blob(['rows']) }
    expect(await job.wait(input)).toBe('old new')
    expect((await job.get(input)).id).toBe(id)
    expect(await deploy(from).define('job', work('old')).get(input)).toBeUndefined()
  })

  test('finds, joins and cancels an unfinished Worker, and the cancel holds for both', async () => {
    const deploy = deploys()
    const [old, job] = [from, to].map((version) => deploy(version).define('job', () => {}))
    const { id } = await old.start('a', { delay: HOUR })
    expect([(await job.get('a')).id, (await job.start('a')).id]).toEqual([id, id])
    expect(await job.cancel('a')).toMatchObject({ id, state: 'cancelled' })
    for (const one of [old, job]) await expect(one.wait('a')).rejects.toMatchObject({ reason: 'cancelled' })
  })

  test.each([
    ['its input', ({ job }) => job.reset(1)],
    ['its id', ({ workers, id }) => workers.reset(id)],
    ['a filter', ({ workers }) => workers.reset({ tag: 'new' })],
  ])('a reset by %s holds for both', async (_, reset) => {
    const deploy = deploys()
    const old = deploy(from)
    await old.define('job', () => 'old').wait(1)
    await old.close()
    const workers = deploy(to)
    const job = workers.define('job', () => 'new', { tags: () => ['new'] })
    expect(await job.wait(1)).toBe('new')
    await reset({ workers, job, id: (await job.get(1)).id })
    expect((await workers.list()).items).toEqual([])
  })
})

test('versions that start at the same moment make one run', async () => {
  const deploy = deploys()
  const jobs = ['1', '2', undefined].map((version) => deploy(version, { run: false }).define('job', () => {}))
  const started = await Promise.all([...jobs, ...jobs].map((job) => job.start(1)))
  expect(new Set(started.map(({ id }) => id)).size).toBe(1)
})

test('an attempt gives the Worker its own lifetimes, and adds its tags', async () => {
  const deploy = deploys()
  const web = deploy('1', { run: false }).define('job', () => {}, { ttl: 100 * HOUR, tags: () => ['old'] })
  const { id } = await web.start(1)
  const workers = deploy('2')
  const job = workers.define('job', () => 'new', { ttl: HOUR, tags: (n) => [`new ${n}`] })
  await job.wait(1)
  for (const tag of ['old', 'new 1']) expect((await workers.list({ tag })).items).toMatchObject([{ id }])
  skipTime(2 * HOUR)
  expect(await job.get(1)).toBeUndefined()
})

test('a failure belongs to the version that made it', async () => {
  const deploy = deploys()
  const old = deploy('1')
  await expect(old.define('job', () => Promise.reject(new Error('Broken'))).wait(1)).rejects.toThrow('Broken')
  await old.close()
  expect(
    await deploy('2')
      .define('job', () => 'mended')
      .wait(1),
  ).toBe('mended')
})

test("a version's own result comes before another's run, also one that it runs itself", async () => {
  const deploy = deploys()
  const stop = gate()
  const work = vi.fn().mockResolvedValueOnce('first').mockImplementation(stop.pass)
  const before = deploy('2')
  await before.define('job', work).wait(1)
  await before.close()
  const { id } = await deploy('1', { run: false })
    .define('job', () => {})
    .start(1)

  const web = deploy('2', { run: false }).define('job', work)
  expect([await web.wait(1), (await web.start(1)).result]).toEqual(['first', 'first'])
  deploy('2').define('job', work)
  await stop.reached
  expect([await web.wait(1), await textOf(pageOf(web).request('/'))]).toEqual(['first', 'first'])
  expect((await web.start(1)).result).toBe('first')
  expect(await web.cancel(1)).toMatchObject({ id, state: 'cancelled' })
  expect((await web.start(1)).result).toBe('first')
})

test('a page that waits for a run, or names its id, gets it from whichever version ran it', async () => {
  const deploy = deploys()
  const old = deploy('1', { run: false }).define('job', () => {})
  const byInput = pageOf(old)
  const byId = pageOf(old, { input: undefined, id: (c) => c.req.param('id') })
  const id = await idOf(byInput.request('/'))
  const held = textOf(byInput.request('/', patient()))
  const workers = deploy('2')
  workers.define('job', () => 'new')
  expect(await held).toBe('new')
  await workers.close()
  deploy('1').define('job', () => 'old')
  expect(await textOf(byInput.request(`/?=hono-worker.follow.${id}`))).toBe('new')
  expect(await textOf(byInput.request(`/?=hono-worker.follow.${id}`, browser()))).toBe('new')
  expect(await textOf(byId.request(`/${id}`))).toBe('new')
})

test('Retry on a page of the new version runs a failure of the old one again', async () => {
  const deploy = deploys()
  const old = deploy('1')
  const broken = old.define('job', () => Promise.reject(new Error('Broken')))
  const { id } = await broken.start(1)
  await broken.wait(1).catch(() => {})
  await old.close()
  const app = pageOf(
    deploy('2').define('job', () => 'mended'),
    { input: undefined, id: (c) => c.req.param('id') },
  )
  expect(await textOf(app.request(`/${id}`, patient({ 'Hono-Worker': `retry.${id}` })))).toBe('mended')
  expect(await textOf(app.request(`/${id}`))).toBe('mended')
})

test('Retry runs a failure again though another version has a result, and a second click joins it', async () => {
  const deploy = deploys()
  const broken = deploy('2')
  const { worker } = await broken
    .define('job', () => Promise.reject(new Error('Broken')))
    .wait(1)
    .catch((error) => error)
  await broken.close()
  const work = vi.fn(() => `run ${work.mock.calls.length}`)
  await deploy('1').define('job', work).wait(1)
  const app = pageOf(deploy('2', { run: false }).define('job', work))
  for (const _ of [1, 2])
    expect(await textOf(app.request('/', patient({ 'Hono-Worker': `retry.${worker.id}` })))).toBe('run 2')
})

test("a process that runs nothing takes the runners' results, until one has its own version", async () => {
  const deploy = deploys()
  const work = vi.fn(() => 'old')
  const old = deploy('1')
  const theirs = old.define('job', work)
  await theirs.wait('theirs')
  const job = deploy('2', { run: false }).define('job', () => {})
  for (const input of ['theirs', 'ours', 'ours']) expect(await job.wait(input)).toBe('old')
  expect(work).toHaveBeenCalledTimes(2)

  await old.close()
  expect([await job.get('theirs'), (await job.start('ours')).result]).toEqual([undefined, 'old'])
  await deploy('2')
    .define('job', () => 'new')
    .wait('another')
  expect(await job.wait('ours')).toBe('new')
})

test('a wrapped handler has Workers of its own in each version', async () => {
  const deploy = deploys()
  const stop = gate()
  const app = (version) =>
    new Hono().get(
      '/',
      deploy(version).wrap({ name: 'page', scope: 'public' }, async (c) =>
        c.text(version + (await stop.pass())),
      ),
    )
  const pages = ['1', '2'].map((version) => textOf(app(version).request('/', patient())))
  await expect.poll(() => stop.arrivals).toBe(2)
  stop.open('!')
  expect(await Promise.all(pages)).toEqual(['1!', '2!'])
})

describe('a schedule', () => {
  /** Another schedule ticks several times, which shows that those before it have had their first look. */
  async function untilSchedulesAreLookedAt(workers) {
    const tick = vi.fn()
    workers.define(`clock ${Math.random()}`, tick).schedule(undefined, { every: 100 })
    await expect.poll(() => tick.mock.calls.length).toBeGreaterThan(2)
  }

  /** Runs each version until its schedules have had their first look. Gives the versions that ran the job. */
  async function ranIn(versions, timing, result, between = () => {}) {
    const deploy = deploys()
    const ran = []
    for (const version of versions) {
      const workers = deploy(version)
      const job = workers.define('job', () => ran.push(version) && result)
      job.schedule('all', timing)
      await untilSchedulesAreLookedAt(workers)
      await workers.close()
      between()
    }
    return ran
  }

  test('of an action is not repeated by a deploy', async () => {
    expect(await ranIn([undefined, '1', '2'], { every: 24 * HOUR }, undefined)).toEqual([undefined])
  })

  test('of a page makes it ready again for each version, once', async () => {
    expect(await ranIn(['1', '2', '2'], { every: 24 * HOUR }, 'page')).toEqual(['1', '2'])
  })

  test('makes its page ready once the old version, which was running the tick, has gone', async () => {
    const deploy = deploys()
    const stop = gate()
    const old = deploy('1')
    old.define('job', stop.pass).schedule('all', { every: 24 * HOUR })
    await stop.reached
    const workers = deploy('2')
    const job = workers.define('job', () => 'new')
    job.schedule('all', { every: 24 * HOUR })
    await untilSchedulesAreLookedAt(workers)
    stop.open('old')
    await old.close()
    skipTime(10_000)
    await expect.poll(async () => (await job.get('all'))?.result).toBe('new')
  })

  test('keeps its result until the next tick, though a version that does not declare it made that', async () => {
    const deploy = deploys()
    const theirs = deploy('1').define('job', () => 'page', { ttl: 60_000 })
    deploy('2', { run: false })
      .define('job', () => {}, { ttl: 60_000 })
      .schedule('all', { every: 24 * HOUR })
    await expect.poll(async () => (await theirs.get('all'))?.result).toBe('page')
    skipTime(HOUR)
    expect((await theirs.get('all')).result).toBe('page')
  })

  test('catches up on a cron tick that fell between two versions', async () => {
    const inAnHour = new Date(Date.now() + HOUR)
    const cron = `${inAnHour.getUTCMinutes()} ${inAnHour.getUTCHours()} * * *`
    expect(await ranIn(['1', '2', '3'], { cron, timezone: 'UTC' }, 'page', () => skipTime(2 * HOUR))).toEqual(
      ['2'],
    )
  })
})
