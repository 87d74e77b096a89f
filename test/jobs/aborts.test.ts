import { spawnSync } from 'node:child_process'
import { describe, expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { aborted, gate } from '../support/gate.js'
import { open } from '../support/workers.js'
import { PLACES, scene } from './support.js'

// A thread has 100 ms to tidy up, which a loaded machine may spend elsewhere.
describe.each(PLACES)('%s', { retry: 2 }, (_, body) => {
  test.each([
    ['cancel', ({ job, input }) => job.cancel(input)],
    ['reset', ({ job, input }) => job.reset(input)],
    ['shutdown', ({ workers }) => workers.close({ timeout: 0 })],
  ])('abortedBy tells of a %s', async (by, stop) => {
    const run = scene(body, { does: 'tellWhy' })
    await run.start()
    await run.noted('began undefined')
    await stop(run)
    await run.noted(by)
  })

  test.each(['throw', 'fail', 'stream'])('a failure by %s aborts the signal', async (ending) => {
    const run = scene(body, { does: 'tellWhy', ending }, { limits: { streamSize: 300_000 } })
    await expect(run.wait()).rejects.toThrow(ending === 'stream' ? 'streamSize' : 'Broken')
    await run.noted('failure')
  })

  test('an abort rejects steps that are awaited late, and none goes unhandled', async () => {
    const run = scene(body, { does: 'awaitLate' })
    await run.start()
    await run.noted('all')
    await run.job.cancel(run.input)
    await run.noted('AbortError,AbortError,AbortError,AbortError')
  })

  test('a step may fail before it is awaited', async () => {
    expect(await scene(body, { does: 'failBeforeAwaited' }).wait()).toBe('Broken')
  })

  test('a Readable is a result, and is destroyed at an abort', async () => {
    const stream = await scene(body, { does: 'readable', pieces: ['a,b\n', Buffer.from('1,2\n')] }).wait()
    expect(await new Response(stream).text()).toBe('a,b\n1,2\n')
    const run = scene(body, { does: 'silentReadable' })
    await run.start()
    await run.noted('read')
    await run.job.cancel(run.input)
    await run.noted('destroyed')
  })
})

test.each([
  ['timeout', { timeout: 1 }, (job) => aborted(job.signal)],
  [
    'failure',
    { limits: { storedSize: 100 } },
    (job) => job.step('a', () => 'x'.repeat(200)).then(() => 'x'.repeat(2000)),
  ],
])('abortedBy is %s with %o', async (by, options, work) => {
  let seen
  const job = open(options).define('job', (_, job) => {
    seen = job
    return work(job)
  })
  await expect(job.wait()).rejects.toThrow()
  expect([seen.signal.aborted, seen.abortedBy]).toEqual([true, by])
})

describe.each([
  ['a step', (job) => job.step('a', () => 1)],
  ['progress', (job) => job.progress({ done: 1 })],
  ['output', (job) => job.write('text')],
])('a token that is found lost by saving %s', (_, save) => {
  test.each([
    ['cancel', (transitions, { id }) => transitions.cancel(id)],
    ['reset', (transitions, { key }) => transitions.remove(key)],
    ['lease', (transitions, record) => transitions.saveOutcome(record, { type: 'released' })],
  ])('was lost to a %s', async (by, take) => {
    const workers = open()
    const { engine, watcher } = coreOf(workers)
    vi.spyOn(watcher, 'watch').mockReturnValue(() => {})
    const hold = gate()
    const jobs = []
    const { id } = await workers.define('job', (_, job) => jobs.push(job) && hold.pass()).start()
    await hold.reached
    await take(engine.transitions, await engine.records.get(id))
    save(jobs[0])
    await expect.poll(() => jobs[0].abortedBy).toBe(by)
  })
})

test('a wait inside a job may be awaited after a cancel', async () => {
  const workers = open()
  const hold = gate()
  const child = workers.define('child', hold.pass)
  const errors = []
  const parent = workers.define('parent', async (_, job) => {
    const helper = (async () => await child.wait())()
    await aborted(job.signal).catch(() => new Promise(setImmediate))
    await helper.catch((error) => errors.push(error.message))
  })
  await parent.start()
  await hold.reached
  await parent.cancel()
  await expect.poll(() => errors).toEqual(['The Worker was cancelled'])
})

describe('in a process of its own', () => {
  const run = (flags, code) =>
    spawnSync(
      process.execPath,
      [
        ...flags,
        '--input-type=module',
        '-e',
        `import { abortBy } from './dist/src/runner/abort-reasons.js'
        import { safeToAwaitLate } from './dist/src/runner/abort-rejections.js'
        const step = safeToAwaitLate(Promise.reject(abortBy('cancel').reason), { ended: true })
        ${code}`,
      ],
      { encoding: 'utf8' },
    )

  test("an abort is silent, and the app's own unhandled rejection still ends it", () => {
    const late = 'const helper = (async () => await step)(); setTimeout(() => helper.catch(() => {}))'
    expect(run([], late)).toMatchObject({ status: 0, stderr: '' })
    const own = run([], "Promise.reject(new Error('A bug'))")
    expect(own).toMatchObject({ status: 1, stderr: expect.stringContaining('A bug') })
  })

  test('what then() and finally() made is safe where reports cannot be filtered', () => {
    expect(run(['--unhandled-rejections=strict'], 'step.then(String).finally(() => {})').status).toBe(0)
  })
})
