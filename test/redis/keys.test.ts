import { expect, onTestFinished, test } from 'vitest'
import { freePort } from '../../scripts/free-port.js'
import { HISTORY_KEPT } from '../../src/engine/queries.js'
import {
  begin,
  DAY,
  ERROR,
  FAILURE,
  HOUR,
  openEngine,
  request,
  run,
  start,
  twoEngines,
} from '../engine/harness.js'
import { followTestClock, inspector, ownRedis, redisPlace } from '../support/redis.js'
import { skipTime } from '../support/workers.js'

/** Leaves a finished or removed Worker behind from every path that there is. */
async function everyPath(engine) {
  for (const kind of ['defined', 'wrapped']) {
    const options = { kind, name: `{${kind}}:job`, scope: 'ann', tags: ['a b', '{c}'] }
    await run(engine, `${kind}-good`, options)
    await run(engine, `${kind}-good`, { ...options, replace: true })
    await engine.find(`${kind}-good`)
    await run(engine, `${kind}-failed`, { ...options, outcome: FAILURE })
    const retry = { type: 'retry', error: ERROR, delay: 30 * DAY }
    await engine.cancel((await run(engine, `${kind}-retried`, { ...options, outcome: retry })).id)
    await engine.cancel((await begin(engine, `${kind}-cancelled`, options)).id)
    await engine.saveStep(await begin(engine, `${kind}-reset`, options), 'step', '1')
    await engine.remove(`${kind}-reset`)
    await start(engine, `${kind}-delayed`, { ...options, delay: 30 * DAY })
    await engine.remove(`${kind}-delayed`)
  }
  const caps = { maxRunningPerScope: 1, rate: { limit: 9, per: 1 } }
  const capped = (key) => start(engine, key, { kind: 'wrapped', name: 'capped', background: true })
  const holder = await engine.claimWrapped((await capped('holder')).id, caps)
  expect(await engine.claimWrapped((await capped('asker')).id, caps)).toBe('maxRunningPerScope')
  await engine.stepAside(holder)
  await engine.cancel(holder.id)
  await start(engine, 'abandoned', { kind: 'wrapped' })
}

const hourly = {
  id: 'hourly',
  name: 'job',
  input: '[1]',
  timing: { every: HOUR },
  next: (time) => time + HOUR,
  request: () => request('hourly', { replace: true }),
}

test('expiry leaves no keys but the history, which Redis expires itself', async () => {
  const { url } = await ownRedis()
  const client = inspector(url)
  followTestClock()
  const engine = openEngine({ url, prefix: 'app' }, { lease: 1000 })
  await everyPath(engine)
  skipTime(2 * HOUR)
  const others = async () => (await client.keys('*')).filter((key) => !key.startsWith('{app}:history:'))
  await expect.poll(others).toEqual(['{app}:runners'])
  await engine.close()
  expect(await others()).toEqual([])

  const lives = await Promise.all((await client.keys('*')).map((key) => client.pttl(key)))
  expect(lives.length).toBeGreaterThan(0)
  expect(lives.filter((life) => life < 0 || life > HISTORY_KEPT)).toEqual([])
})

test('a schedule that has left the code is deleted after a month', async () => {
  const place = redisPlace()
  const client = inspector(place.url)
  const keys = async () =>
    (await client.keys(`{${place.prefix}}:*`)).filter((key) => /clock|tick|sched/.test(key))
  const before = openEngine(place)
  before.schedule(hourly)
  await expect.poll(() => before.schedules()).toHaveLength(1)
  await before.close()
  expect(await keys()).not.toEqual([])
  skipTime(31 * DAY)
  openEngine(place)
  await expect.poll(keys).toEqual([])
})

test('every key is in one hash slot, so a node in cluster mode takes every script', async () => {
  const { url } = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': await freePort() })
  const client = inspector(url)
  await client.cluster('ADDSLOTS', ...Array(16384).keys())
  await expect.poll(() => client.cluster('INFO')).toContain('cluster_state:ok')
  const engine = openEngine({ url, prefix: 'app' })
  await everyPath(engine)
  engine.schedule(hourly)
  await expect.poll(() => engine.schedules()).toHaveLength(1)
  const slots = await Promise.all((await client.keys('*')).map((key) => client.cluster('KEYSLOT', key)))
  expect(new Set(slots).size).toBe(1)
  expect(engine.log).toEqual([])
})

test("the engine's own scripts touch none of BullMQ's keys", async () => {
  const { url } = await ownRedis()
  const client = inspector(url)
  const monitor = await client.monitor()
  onTestFinished(() => monitor.disconnect())
  const touched = { ours: new Set(), bullmq: new Set() }
  let script
  monitor.on('monitor', (_time, [command, ...args], source) => {
    // Our scripts name the prefix alone as their key.
    if (source !== 'lua') script = args[2] === '{app}:' ? 'ours' : 'bullmq'
    if (command === 'echo') touched.all = true
    if (source === 'lua' && args[0]?.startsWith('{app}:')) touched[script].add(args[0].split(':')[1])
  })
  const engine = openEngine({ url, prefix: 'app' })
  await everyPath(engine)
  engine.schedule(hourly)
  await expect.poll(() => engine.schedules()).toHaveLength(1)
  await client.echo('done')
  await expect.poll(() => touched.all).toBe(true)
  expect([...touched.bullmq].sort()).toEqual(['clock', 'queue'])
  expect(touched.ours).toContain('worker')
  expect([...touched.ours].filter((family) => touched.bullmq.has(family))).toEqual([])
})

test.each(['worker', 'data'])('a result whose %s key was evicted is made anew', async (part) => {
  const place = redisPlace()
  const engine = openEngine(place)
  const { id } = await run(engine, 'a')
  await inspector(place.url).del(`{${place.prefix}}:${part}:${id}`)
  expect(await engine.find('a')).toEqual({ latest: undefined, lastSuccess: undefined })
  const again = await run(engine, 'a')
  expect(await engine.find('a')).toEqual({ latest: again, lastSuccess: again })
  expect((await engine.list({ limit: 5 })).records).toEqual([again])
})

test('other processes hear of a change by a message that names it', async () => {
  const [engine, other] = twoEngines()
  const attempt = await begin(engine, 'a')
  // A re-read names no Worker. Progress is repeated, as the subscription may come after the first.
  const heard = async () => (await engine.saveProgress(attempt, {})) && other.heard.recordChanged
  await expect.poll(heard).toContain(attempt.id)
})
