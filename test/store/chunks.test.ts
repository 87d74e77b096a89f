import { describe, expect, test } from 'vitest'
import { RELEASE_GRACE } from '../../src/engine/chunks.js'
import {
  begin,
  ERROR,
  FAILURE,
  openEngine,
  request,
  run,
  start,
  success,
  twoEngines,
} from '../engine/harness.js'

const chunk = (id, offset, text) => ({ id, offset, data: Buffer.from(text) })

const append = (engine, attempt, id, offset, text, options) =>
  engine.chunks.append(attempt, chunk(id, offset, text), { kind: 'draft', storedSize: Infinity, ...options })

async function textOf(engine, id, offset = 0) {
  const bytes = await engine.chunks.read(id, offset)
  return bytes && Buffer.from(bytes).toString()
}

/** The job's stored size, found as the lowest limit that refuses a write. */
async function storedSize(engine) {
  const probe = await begin(engine, `probe ${crypto.randomUUID()}`, { input: '', kind: 'wrapped' })
  let size = 0
  while ((await engine.saveStep(probe, 'probe', '', { storedSize: size + 1 })) === 'full') size++
  return size
}

test('chunks are read from any offset, in any process, and one that is sent twice counts once', async () => {
  const [engine, other] = twoEngines()
  const attempt = await begin(engine, 'a', { input: '' })
  for (const [offset, text] of [
    [0, 'abc'],
    [3, 'de'],
    [3, 'de'],
    [5, 'f'],
  ]) {
    expect(await append(engine, attempt, 'v', offset, text)).toBe(true)
  }
  expect(await Promise.all([0, 2, 3, 5, 6].map((offset) => textOf(other, 'v', offset)))).toEqual([
    'abcdef',
    'cdef',
    'def',
    'f',
    undefined,
  ])
  expect([await textOf(other, 'unknown'), await storedSize(other)]).toEqual([undefined, 6])
  expect((await other.get(attempt.id)).rev).toBe(attempt.rev)
})

test('an attempt that has lost its token appends nothing', async () => {
  const engine = openEngine()
  const attempt = await begin(engine, 'a')
  await engine.cancel(attempt.id)
  expect([await append(engine, attempt, 'v', 0, 'abc'), await textOf(engine, 'v')]).toEqual([
    false,
    undefined,
  ])
})

test('dropBefore deletes whole chunks, and their size', async () => {
  const engine = openEngine()
  const attempt = await begin(engine, 'a', { input: '' })
  await append(engine, attempt, 'v', 0, 'abc')
  await append(engine, attempt, 'v', 3, 'de')
  await append(engine, attempt, 'v', 5, 'f', { dropBefore: 4 })
  expect([await textOf(engine, 'v', 2), await textOf(engine, 'v', 3), await storedSize(engine)]).toEqual([
    undefined,
    'def',
    3,
  ])
})

describe('storedSize', () => {
  test('refuses a chunk, a step and a result once it is reached, and changes nothing', async () => {
    const engine = openEngine()
    const attempt = await begin(engine, 'a', { input: '12' })
    const limit = { storedSize: 8 }
    expect(await engine.saveStep(attempt, 'first', 'é1', limit)).toBe(true)
    expect(await append(engine, attempt, 'v', 0, 'abc', limit)).toBe(true)
    expect(await append(engine, attempt, 'v', 3, 'd', limit)).toBe('full')
    expect(await engine.saveStep(attempt, 'second', '1', limit)).toBe('full')
    expect(await engine.saveOutcome(attempt, success(), limit)).toBe('full')
    expect([await textOf(engine, 'v'), (await engine.steps(attempt.id)).length]).toEqual(['abc', 1])
    expect(await engine.saveOutcome(attempt, FAILURE)).toBe(true)
    expect(await storedSize(engine)).toBe(5)
    await engine.remove('a')
    expect(await storedSize(engine)).toBe(0)
  })

  test('counts a staged input before its Worker is made', async () => {
    const engine = openEngine()
    await engine.chunks.stage(chunk('in', 0, '12345'))
    const starting = (limit) =>
      engine.start({
        ...request('a', { input: '', limits: { storedSize: limit } }),
        largeInput: { id: 'in', size: 5 },
      })
    expect([await starting(5), await storedSize(engine)]).toEqual([{ refused: 'storedSize' }, 0])
    expect([(await starting(6)).record.state, await storedSize(engine)]).toEqual(['queued', 5])
  })
})

test('what a Worker releases is deleted after the grace, and what it keeps or a reader retains is not', async () => {
  const engine = openEngine()
  const endings = {
    succeeded: (attempt, keep) => engine.saveOutcome(attempt, success(), { keep }),
    failed: (attempt) => engine.saveOutcome(attempt, FAILURE),
    retried: (attempt) => engine.saveOutcome(attempt, { type: 'retry', error: ERROR, delay: 600_000 }),
    cancelled: (attempt) => engine.cancel(attempt.id),
    reset: (attempt) => engine.remove(attempt.key),
  }
  const ids = []
  for (const [ending, end] of Object.entries(endings)) {
    const id = (part) => `${ending}-${part}`
    await engine.chunks.stage(chunk(id('input'), 0, 'x'))
    await engine.start({ ...request(ending), largeInput: { id: id('input'), size: 1 } })
    const [attempt] = await engine.claim('job', 1, true)
    for (const part of ['draft', 'step', 'result', 'read']) await append(engine, attempt, id(part), 0, 'x')
    await append(engine, attempt, id('output'), 0, 'x', { kind: 'output' })
    await engine.saveStep(attempt, 'step', '1', { keep: id('step') })
    if (ending === 'failed') await engine.chunks.retain(id('read'), 600_000)
    await end(attempt, id('result'))
    if (ending === 'reset') await engine.chunks.retain(id('read'), 600_000)
    ids.push(...['input', 'draft', 'step', 'result', 'read', 'output'].map(id))
  }
  for (const id of ['staged', 'unstaged']) await engine.chunks.stage(chunk(id, 0, 'x'))
  for (const id of ['unstaged', 'failed-input']) await engine.chunks.unstage(id)
  expect(await textOf(engine, 'reset-draft')).toBe('x')

  async function left() {
    const all = [...ids, 'staged', 'unstaged']
    const texts = await Promise.all(all.map((id) => textOf(engine, id)))
    return all.filter((_, index) => texts[index]).join(' ')
  }
  const kept = [
    'succeeded-step succeeded-result succeeded-output',
    'failed-input failed-step failed-read failed-output',
    'retried-input retried-step',
    'cancelled-input cancelled-step cancelled-output',
    'reset-read staged',
  ]
  await expect.poll(left, { timeout: RELEASE_GRACE + 20_000, interval: 200 }).toBe(kept.join(' '))
})

test('a list with maxResultBytes has no inputs, and ends with the result that reaches it', async () => {
  const engine = openEngine()
  for (const key of 'abcde') await run(engine, key, { outcome: success(key.repeat(10)) })
  await start(engine, 'f')
  const first = await engine.list({ limit: 10, maxResultBytes: 15 })
  expect(first.records.map(({ key, input, result }) => [key, input, result?.length])).toEqual([
    ['f', '', undefined],
    ['e', '', 10],
    ['d', '', 10],
  ])
  const keysAfter = async (cursor) =>
    (await engine.list({ limit: 10, cursor })).records.map(({ key }) => key).join('')
  expect(await Promise.all([...first.cursors, first.cursor].map(keysAfter))).toEqual([
    'edcba',
    'dcba',
    'cba',
    'cba',
  ])
})

test('lastSteps gives the newest steps, and how many there are', async () => {
  const engine = openEngine()
  const attempt = await begin(engine, 'a')
  for (const name of ['z', 'y', 'x']) await engine.saveStep(attempt, name, '1')
  expect(await engine.lastSteps(attempt.id, 2)).toMatchObject({
    steps: [{ name: 'y' }, { name: 'x' }],
    count: 3,
  })
})
