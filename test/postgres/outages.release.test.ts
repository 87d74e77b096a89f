// The lease here is a day, so whatever is recovered was recovered because its process was seen to be dead.
import { Hono } from 'hono'
import { describe, expect, test } from 'vitest'
import { DAY, engineProcess, openEngine, openStore, start, success } from '../engine/harness.js'
import { gate } from '../support/gate.js'
import { appPool, ownPostgres, postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'
import { recordingLogger } from '../support/workers.js'
import { openOn, relay, warningsOf } from './support.js'

async function runnerWithAttempt(engine, place, key) {
  const child = engineProcess(place, DAY)
  await start(engine, key)
  const [attempt] = await child.call('claim', 'job', 1, true)
  return { ...child, attempt }
}

/** Shows that recovery has had its chance, by killing a runner and waiting until that is replaced. */
async function anotherIsRecovered(engine, place) {
  const dead = await runnerWithAttempt(engine, place, 'dead')
  await dead.kill()
  await expect.poll(() => engine.get(dead.attempt.id)).toMatchObject({ state: 'queued', recoveries: 1 })
}

describe.skipIf(process.platform === 'win32')(
  'a killed runner is replaced, and a silent one keeps its attempt',
  () => {
    test('on a server that stays up', async () => {
      const place = postgresPlace()
      const engine = openEngine(place, { lease: DAY })
      const busy = await runnerWithAttempt(engine, place, 'busy')
      busy.signal('SIGSTOP')
      await anotherIsRecovered(engine, place)
      busy.signal('SIGCONT')
      expect(await busy.call('saveOutcome', busy.attempt, success())).toBe(true)
    })

    test('though a restart has taken its lock, which a process that starts later knows nothing of', async () => {
      const server = await ownPostgres()
      const place = { url: server.url, schema: 'jobs' }
      const engine = openEngine(place, { lease: DAY })
      const busy = await runnerWithAttempt(engine, place, 'busy')
      busy.signal('SIGSTOP')
      await server.restart()
      await expect.poll(() => engine.claim('other', 1, true)).toEqual([])
      await openEngine(place, { lease: DAY }).claim('other', 1, true)
      await anotherIsRecovered(engine, place)
      expect((await engine.get(busy.attempt.id)).state).toBe('running')
    })
  },
)

test('a runner whose connections are ended takes a new lock, keeps its attempt and hears news again', async () => {
  const place = postgresPlace()
  const engine = openEngine(place, { lease: DAY })
  const cut = openEngine({ ...place, url: `${place.url}?application_name=${place.schema}` }, { lease: DAY })
  await start(engine, 'a')
  const [attempt] = await cut.claim('job', 1, true)
  await queryAt(
    place.url,
    'select pg_terminate_backend(pid) from pg_stat_activity where application_name = $1',
    [place.schema],
  )
  await anotherIsRecovered(engine, place)
  expect(await cut.saveOutcome(attempt, success())).toBe(true)
  const { id } = await engine.cancel((await start(engine, 'b')).id)
  await expect.poll(() => cut.heard.recordChanged).toContain(id)
})

test("a runner keeps its lease while the app's pool is full", async () => {
  const { url, schema } = postgresPlace()
  const pool = appPool(url, { max: 1 })
  const [other, starved] = [
    { url, schema },
    { pool, schema },
  ].map((place) => openEngine(place, { lease: 3000 }))
  await start(other, 'a')
  const [attempt] = await starved.claim('job', 1, true)
  const client = await pool.connect()
  const beatAt = async () => (await other.runners()).find(({ id }) => id === attempt.runner).beatAt
  const first = await beatAt()
  await expect.poll(beatAt).toBeGreaterThan(first + 1000)
  client.release()
  expect(await starved.saveOutcome(attempt, success())).toBe(true)
})

const OUTAGES = {
  async 'is restarted'() {
    const server = await ownPostgres()
    return { place: { url: server.url }, begin: () => server.stop(), end: server.start }
  },
  async crashes() {
    const server = await ownPostgres()
    return { place: { pool: appPool(server.url) }, begin: server.kill, end: server.start }
  },
  async 'goes silent'() {
    const { url, schema } = postgresPlace()
    const cable = await relay(url)
    return { place: { url: cable.url, schema }, begin: cable.silence, end: cable.mend }
  },
}

test.each(Object.entries(OUTAGES))(
  'when Postgres %s in mid-job, routes answer 503, and nothing is lost',
  async (_, make) => {
    const { place, begin, end } = await make()
    const logger = recordingLogger()
    const workers = openOn(place, { logger, concurrency: 1 })
    const [hold, ran] = [gate(), []]
    const job = workers.define('job', async (n, job) => {
      await job.step('before', () => ran.push(`${n} before`))
      await hold.pass()
      ran.push(`${n} after`)
      return job.attempt
    })
    const app = new Hono().get(
      '/',
      workers.wrap({ name: 'page', scope: 'public' }, (c) => c.text('page')),
    )
    await job.start(1)
    await job.start(2)
    await hold.reached
    await begin()

    const response = await app.request('/')
    expect([response.status, response.headers.get('Retry-After')]).toEqual([503, '2'])
    await expect(job.start(3)).rejects.toMatchObject({ name: 'UnavailableError' })
    hold.open()
    await expect.poll(() => ran).toContain('1 after')
    await expect.poll(() => warningsOf(logger)).toContain('Postgres is out of reach, and will be tried again')

    await end()
    await expect.poll(() => Promise.all([job.wait(1), job.wait(2)]).catch(() => {})).toEqual([1, 1])
    expect(ran).toEqual(['1 before', '1 after', '2 before', '2 after'])
    expect(await (await app.request('/', { headers: { Prefer: 'wait=20' } })).text()).toBe('page')
  },
)

test('an attempt outlasts an outage that is longer than its lease', async () => {
  const { url, schema } = postgresPlace()
  const cable = await relay(url)
  const lease = 3000
  const [engine, other] = [1, 2].map(() => openEngine({ url: cable.url, schema }, { lease }))
  await start(engine, 'a')
  const [attempt] = await engine.claim('job', 1, true)
  await other.claim('job', 1, true)
  cable.silence()
  // Silence is noticed only after longer than this lease.
  for (const one of [engine, other]) await expect(one.counts()).rejects.toMatchObject({ status: 503 })
  cable.mend()
  for (const one of [engine, other]) await expect.poll(() => one.claim('job', 1, true)).toEqual([])
  expect(await engine.saveOutcome(attempt, success())).toBe(true)
})

test('a process that starts while Postgres is down refuses calls, can close, and works once it is up', async () => {
  const server = await ownPostgres()
  await server.stop()
  const job = openOn({ url: server.url }).define('job', (n) => n)
  await expect(job.start(1)).rejects.toMatchObject({ status: 503, cause: { code: 'ECONNREFUSED' } })
  await openOn({ url: server.url }).close()
  await server.start()
  await expect.poll(() => job.wait(1).catch(() => {})).toBe(1)
})

test('a connection that breaks just as the pool hands it over fails the call, and not the process', async () => {
  const { url, schema } = postgresPlace()
  const pool = appPool(url)
  const store = openStore({ pool, schema })
  await store.counts()
  pool.once('acquire', (client) => process.nextTick(() => client.connection.emit('error', new Error('Cut'))))
  await expect(store.counts()).rejects.toMatchObject({ status: 503 })
  expect(await store.counts()).toEqual([])
})

test('a schema that is dropped is made again', async () => {
  const place = postgresPlace()
  const job = openOn(place).define('job', (n) => n)
  await job.wait(1)
  // A drop locks one table after another, so it can deadlock with a statement of the runner. Postgres may then end it.
  await expect.poll(() => queryAt(place.url, `drop schema ${place.schema} cascade`)).toEqual([])
  await expect.poll(() => job.wait(2).catch(() => {})).toBe(2)
})

test.each([
  ['a claim', 'claim_workers'],
  ['an outcome', '"state":"succeeded"'],
])('a job runs once though the answer to %s is lost', async (_, text) => {
  const { url, schema } = postgresPlace()
  const cable = await relay(url)
  let runs = 0
  const job = openOn({ url, schema }, { run: false }).define('job', () => {})
  await job.start(1)
  cable.loseAnswerTo(text)
  openOn({ url: cable.url, schema }).define('job', () => ++runs)
  expect([await job.wait(1), runs, cable.isArmed()]).toEqual([1, 1, false])
})
