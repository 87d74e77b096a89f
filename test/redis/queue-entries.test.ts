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
  return { engine: openEngine(place), queue }
}

test('a spare entry starts nothing twice, and nothing early', async () => {
  const { engine, queue } = engineAndQueue()
  const running = await begin(engine, 'running')
  const delayed = await start(engine, 'delayed', { delay: DAY })
  await expect.poll(() => queue.getActiveCount()).toBe(0)
  await queue.addBulk([running.id, 'unknown'].map((jobId) => ({ name: 'spare', data: {}, opts: { jobId } })))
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
  const lost = await start(engine, 'lost')
  await queue.remove(lost.id)
  skipTime(HOUR)
  await Promise.all(Array.from({ length: 20 }, (_, n) => start(engine, `k${n}`)))
  expect(ids(await engine.claim('job', 1, true))).toEqual([lost.id])
})

test('a queue that was emptied and left paused is filled again', async () => {
  const { engine, queue } = engineAndQueue()
  const queued = await Promise.all(Array.from({ length: 250 }, (_, n) => start(engine, `k${n}`)))
  await queue.obliterate()
  await queue.pause()
  const claimed = []
  await expect.poll(async () => claimed.push(...(await engine.claim('job', 300, true)))).toBe(250)
  expect(ids(claimed).sort()).toEqual(ids(queued).sort())
})
