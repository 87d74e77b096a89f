// Every change takes two commands, one for the record and one for BullMQ. These cut the line between them.
import { UnavailableError } from 'hono-worker'
import { expect, test } from 'vitest'
import { begin, DAY, ERROR, openEngine, start, success } from '../engine/harness.js'
import { inspector, redisPlace } from '../support/redis.js'
import { relay } from './relay.js'

async function twoSides(lease) {
  const place = redisPlace()
  const line = await relay(place.url)
  const near = openEngine({ ...place, url: line.url }, { lease })
  const far = openEngine(place, { lease })
  await near.counts()
  const client = inspector(place.url)
  const keysOf = (id) => client.keys(`{${place.prefix}}:*${id}*`)
  return { line, near, far, keysOf }
}

const claims = (engine, attempt) => expect.poll(() => engine.claim('job', 5, true)).toMatchObject([attempt])

test('a Worker whose process is lost before it can enqueue is run by another', async () => {
  const { line, near, far } = await twoSides()
  const [, { id }] = await Promise.all([line.cutBefore(':queue:job:'), start(near, 'a')])
  await near.close()
  await claims(far, { id, attempt: 1 })
})

test('an idle process hears of a Worker whose process is lost before it can enqueue', async () => {
  const { line, near, far } = await twoSides()
  // A claim waits for the first heartbeat, and that for the subscription.
  await far.claim('other', 1, true)
  const [, { id }] = await Promise.all([line.cutBefore(':queue:job:'), start(near, 'a')])
  await expect.poll(() => far.heard.recordChanged).toContain(id)
})

test('a start whose reply is lost is refused, and yet has one run', async () => {
  const { line, near, far } = await twoSides()
  line.cutAfter('"limits"')
  await expect(start(near, 'a')).rejects.toThrow(UnavailableError)
  const { id } = await start(far, 'a')
  await claims(far, { id, attempt: 1 })
})

test('a removal that is cut short leaves no queue entry behind', async () => {
  const { line, near, far, keysOf } = await twoSides(600)
  const { id } = await start(far, 'the-key', { delay: DAY })
  line.cutAfter('the-key')
  await expect(near.remove('the-key')).rejects.toThrow(UnavailableError)
  await expect.poll(() => keysOf(id)).toEqual([])
})

test.each(['defined', 'wrapped'])('a %s claim whose reply is lost is undone at no cost', async (kind) => {
  const { line, near, far } = await twoSides(DAY)
  const { id } = await start(far, 'a', { kind })
  // A claim's script has the id, and then the token.
  line.cutAfter(kind === 'wrapped' ? '"running"' : `${id}\r\n$36`)
  const claim = kind === 'wrapped' ? near.claimWrapped(id) : near.claim('job', 1, true)
  await expect(claim).rejects.toThrow(UnavailableError)
  expect((await far.get(id)).state).toBe('running')
  line.mend()
  await expect.poll(() => far.get(id)).toMatchObject({ state: 'queued', failures: 0, recoveries: 0 })
  if (kind === 'defined') await claims(far, { id })
})

test('a Worker whose process is lost between taking its entry and claiming it is run by another', async () => {
  const { line, near, far } = await twoSides()
  const { id } = await start(far, 'a')
  line.cutBefore(`${id}\r\n$36`)
  await expect(near.claim('job', 1, true)).rejects.toThrow(UnavailableError)
  await claims(far, { id, attempt: 1 })
})

test.each([
  ['succeeded', success()],
  ['queued', { type: 'retry', error: ERROR, delay: 0 }],
])('an outcome whose reply is lost counts as saved, once: %s', async (state, outcome) => {
  const { line, near, far } = await twoSides()
  const attempt = await begin(near, 'a')
  line.cutAfter(`"${state}"`)
  await expect(near.saveOutcome(attempt, outcome)).rejects.toThrow(UnavailableError)
  line.mend()
  await expect.poll(() => near.counts()).toBeDefined()
  expect(await near.saveOutcome(attempt, outcome)).toBe(true)
  expect(await near.saveOutcome(attempt, outcome)).toBe(false)
  expect(near.heard.stateChanged.map((record) => record.state)).toEqual(['queued', 'running', state])
  if (state === 'queued') await claims(far, { attempt: 2, failures: 1 })
})

test('an entry whose process is lost before it can complete it is deleted by another', async () => {
  const { line, near, far, keysOf } = await twoSides(2000)
  const { id } = await start(far, 'a')
  const cut = line.cutBefore('returnvalue')
  const [attempt] = await near.claim('job', 1, true)
  await cut
  expect(await far.saveOutcome(attempt, success())).toBe(true)
  await expect.poll(() => keysOf(`job:${id}`)).toEqual([])
  expect(await far.get(id)).toMatchObject({ state: 'succeeded', attempt: 1 })
})

test('an outcome that never arrived is not taken for saved after a recovery', async () => {
  const { line, near, far } = await twoSides(600)
  const attempt = await begin(near, 'a')
  line.cutBefore('shutdown')
  await expect(near.saveOutcome(attempt, { type: 'released' })).rejects.toThrow(UnavailableError)
  await expect.poll(() => far.get(attempt.id)).toMatchObject({ state: 'queued', recoveries: 1 })
  line.mend()
  await expect.poll(() => near.counts()).toBeDefined()
  expect(await near.saveOutcome(attempt, { type: 'released' })).toBe(false)
})

test('a retry whose process is lost before it can enqueue is run by another', async () => {
  const { line, near, far } = await twoSides()
  const attempt = await begin(near, 'a')
  // Only the script that adds an entry names this key.
  const cut = line.cutBefore(':queue:job:id')
  await Promise.all([cut, near.saveOutcome(attempt, { type: 'retry', error: ERROR, delay: 0 })])
  await claims(far, { id: attempt.id, attempt: 2 })
})
