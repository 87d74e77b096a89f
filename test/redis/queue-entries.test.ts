// The record is the truth, whatever happens to BullMQ's queue.
import { Queue } from 'bullmq'
import { expect, onTestFinished, test } from 'vitest'
import { begin, DAY, HOUR, ids, openEngine, start } from '../engine/harness.js'
import { inspector, redisPlace } from '../support/redis.js'
import { skipTime } from '../support/workers.js'

function engineAndQueue() {
  const place = redisPlace()
  const queue = new Queue('job', { connection: inspector(place.url), prefix: `{${place.prefix}}:queue` })
  onTestFinished(() => queue.close())
  return { engine: openEngine(place), queue, place }
}

const entryOf = (queue, { id }) => expect.poll(() => queue.getJob(id)).toBeDefined()

const waitingIds = async (queue) => ids(await queue.getJobs('waiting', 0, -1, true))

test('only the front of a line has an entry, and a claim adds the next Worker at the back', async () => {
  const { engine, queue } = engineAndQueue()
  const fronts = []
  for (const scope of 'abcd') fronts.push(await start(engine, scope, { scope }))
  const second = await start(engine, 'a2', { scope: 'a' })
  await expect.poll(() => waitingIds(queue)).toEqual(ids(fronts))
  expect(ids(await engine.claim('job', 1, true))).toEqual([fronts[0].id])
  await expect.poll(async () => (await waitingIds(queue)).at(-1)).toBe(second.id)
  expect(ids(await engine.claim('job', 9, true))).toEqual(ids([...fronts.slice(1), second]))
})

test("the order of BullMQ's entries is the order of the turns", async () => {
  const { engine, queue } = engineAndQueue()
  const [, , last] = await Promise.all(
    [...'abc'].map((scope) => start(engine, scope, { scope, delay: HOUR })),
  )
  await entryOf(queue, last)
  await queue.drain(true)
  await queue.add('worker', {}, { jobId: last.id })
  skipTime(HOUR)
  expect(ids(await engine.claim('job', 1, true))).toEqual([last.id])
})

test('Workers that are cancelled, moved or deleted leave no entry', async () => {
  const { engine, queue } = engineAndQueue()
  const options = [{ scope: 'a' }, { scope: 'b' }, { scope: 'a', delay: DAY }, { scope: 'c', delay: DAY }]
  const [a, b, , moved] = await Promise.all(options.map((one, n) => start(engine, `k${n}`, one)))
  await engine.apply({ record: moved, patch: { runAt: Date.now() }, expect: {} })
  for (const { id } of [a, b, moved]) await engine.cancel(id)
  await engine.remove('k2')
  await expect.poll(() => queue.getJobCountByTypes('waiting', 'active', 'delayed')).toBe(0)
})

test('a spare entry starts nothing twice, and nothing early', async () => {
  const { engine, queue } = engineAndQueue()
  const running = await begin(engine, 'running')
  const delayed = await start(engine, 'delayed', { delay: DAY })
  await expect.poll(() => queue.getActiveCount()).toBe(0)
  await queue.addBulk([running.id, 'unknown'].map((jobId) => ({ name: 'spare', data: {}, opts: { jobId } })))
  await entryOf(queue, delayed)
  await queue.promoteJobs()
  expect(await engine.claim('job', 9, true)).toEqual([])
  expect(await engine.get(running.id)).toEqual(running)
  await expect
    .poll(() => queue.getJobCounts('waiting', 'active', 'delayed', 'completed'))
    .toMatchObject({ waiting: 0, active: 0, delayed: 1, completed: 0 })
  skipTime(DAY)
  expect(ids(await engine.claim('job', 9, true))).toEqual([delayed.id])
})

test('a Worker that has lost its entry does not wait for a long queue to empty', async () => {
  const { engine, queue } = engineAndQueue()
  skipTime(-HOUR)
  const lost = await start(engine, 'lost', { scope: 'lost' })
  await entryOf(queue, lost)
  await queue.remove(lost.id)
  skipTime(HOUR)
  for (let n = 0; n < 20; n++) await start(engine, `k${n}`, { scope: `s${n}` })
  expect(ids(await engine.claim('job', 1, true))).toEqual([lost.id])
})

test('nor is it stranded if its turn was timed before the clock was set back', async () => {
  const { engine, queue, place } = engineAndQueue()
  const lost = await start(engine, 'lost', { scope: 'a' })
  await entryOf(queue, lost)
  await queue.remove(lost.id)
  await inspector(place.url).zadd(`{${place.prefix}}:turns:job:defined`, 'XX', Date.now() + DAY, 'a')
  expect(ids(await engine.claim('job', 1, true))).toEqual([lost.id])
})

test('a queue that was emptied and left paused is filled again', async () => {
  const { engine, queue } = engineAndQueue()
  const queued = await Promise.all(Array.from({ length: 250 }, (_, n) => start(engine, `k${n}`)))
  await entryOf(queue, queued[0])
  await queue.obliterate()
  await queue.pause()
  const claimed = []
  await expect.poll(async () => claimed.push(...(await engine.claim('job', 300, true)))).toBe(250)
  expect(ids(claimed).sort()).toEqual(ids(queued).sort())
  await expect.poll(() => queue.isPaused()).toBe(false)
})
