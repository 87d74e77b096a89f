// A process of 0.2.0 keeps the records and the older indexes, but knows nothing of lines, turns or flags.
import { Queue } from 'bullmq'
import { expect, onTestFinished, test } from 'vitest'
import { FIELDS } from '../../src/engine/redis/schema.js'
import { HOUR, openStore } from '../engine/harness.js'
import { begin, claim, claimAll, end, insert, keys, stepAside } from '../store/bare-store.js'
import { inspector, redisPlace } from '../support/redis.js'
import { skipTime } from '../support/workers.js'

const insertMany = (store, prefix, length, options) =>
  Promise.all(Array.from({ length }, (_, n) => insert(store, `${prefix}${n}`, options)))

function storeAndOlderProcess() {
  const place = redisPlace()
  const base = `{${place.prefix}}:`
  const client = inspector(place.url)
  const queue = new Queue('job', { connection: client, prefix: `${base}queue` })
  onTestFinished(() => queue.close())

  const linesAndFlags = async () =>
    (await Promise.all(['line', 'turns', 'waiting'].map((name) => client.keys(`${base}${name}:*`)))).flat()

  /** Runs `write` in a store of its own, and keeps of that only what 0.2.0 would have written. */
  async function older(write) {
    const ours = await linesAndFlags()
    const dumps = await Promise.all(ours.map((key) => client.dumpBuffer(key)))
    const store = openStore(place, 'older')
    const written = await write(store)
    await store.close()
    for (const key of await linesAndFlags()) await client.del(key)
    for (const [index, key] of ours.entries()) await client.restore(key, 0, dumps[index])
    return written
  }
  return { store: openStore(place), older, queue, client, base }
}

test.each([
  ['their entries', true],
  ['no entries', false],
])('Workers that it queued run once, in order, with %s', async (_, hasEntries) => {
  const { store, older, queue } = storeAndOlderProcess()
  const old = await older((other) => insertMany(other, 'old', 230, { scope: 'a' }))
  await queue.drain()
  if (hasEntries)
    await queue.addBulk(old.map(({ id }) => ({ name: 'worker', data: {}, opts: { jobId: id } })))
  await insert(store, 'new', { scope: 'b' })
  const order = keys(await claimAll(store, 7))
  expect(order.filter((key) => key !== 'new')).toEqual(keys(old))
  expect(order).toHaveLength(231)
  expect(order.indexOf('new')).toBeLessThan(20)
})

test('one claim takes all that it may of the Workers that it queued', async () => {
  const { store, older, queue } = storeAndOlderProcess()
  await older((other) => insertMany(other, 'old', 230))
  await queue.drain()
  expect(await claim(store, 300)).toHaveLength(230)
})

test('a full scope does not keep back what it queued for another', async () => {
  const { store, older, queue } = storeAndOlderProcess()
  const old = await older(async (other) => [
    ...(await insertMany(other, 'a', 450, { scope: 'a' })),
    await insert(other, 'b', { scope: 'b' }),
  ])
  await queue.drain()
  await queue.addBulk(old.map(({ id }) => ({ name: 'worker', data: {}, opts: { jobId: id } })))
  expect(keys(await claim(store, 9, { caps: { maxRunningPerScope: 1 } }))).toEqual(['a0', 'b'])
})

test('Workers that it ran are not run again, and hold up no line', async () => {
  const { store, older } = storeAndOlderProcess()
  const line = await insertMany(store, 'k', 450)
  await older((other) => claim(other, 448))
  expect(keys(await claim(store, 9))).toEqual(keys(line.slice(-2)))
})

test('a Worker that it put off is claimed at its new time', async () => {
  const { store, older } = storeAndOlderProcess()
  await insert(store, 'a')
  const retry = { type: 'retry', error: { name: 'Error', message: '' }, delay: HOUR }
  await older(async (other) => end(other, (await claim(other))[0], retry))
  expect(await claim(store)).toEqual([])
  skipTime(HOUR)
  expect(await claim(store, 9)).toMatchObject([{ key: 'a', attempt: 2 }])
})

test('a waiting attempt that it ended frees no place twice', async () => {
  const { store, older } = storeAndOlderProcess()
  const parent = await stepAside(store, await begin(store, 'parent'))
  await older((other) => end(other, parent))
  await insertMany(store, 'k', 3)
  expect(await claim(store, 9, { caps: { maxRunning: 1 } })).toHaveLength(1)
})

test('it finds the size at the end of a record with a flag, and a Worker whose flag it cleared still runs', async () => {
  const { store, client, base } = storeAndOlderProcess()
  const { id, input } = await insert(store, 'a', { background: true })
  const lines = (await client.get(`${base}worker:${id}`)).split('\n')
  expect([lines[FIELDS.length + 1], lines.at(-1)]).toEqual([`${input.length}`, `${input.length}`])
  await client.set(`${base}worker:${id}`, lines.slice(0, FIELDS.length + 2).join('\n'))
  expect(await claim(store, 9)).toMatchObject([{ id, background: false }])
  expect(await client.keys(`${base}line:*`)).toEqual([])
})
