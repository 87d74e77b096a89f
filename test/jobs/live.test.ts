// job.write(), labelled steps, steps that retry, and the bar while steps are replayed.
import { NonRetryableError } from 'hono-worker'
import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { liveOf } from '../../src/jobs/live-progress.js'
import { readOutput } from '../../src/jobs/read-output.js'
import behaviours from '../fixtures/threads/jobs.js'
import { gate } from '../support/gate.js'
import { open, storage } from '../support/workers.js'

/** As another process sees it. */
async function shown(shared, { id }) {
  const { engine, reader } = coreOf(open({ ...shared, run: false }))
  const { output, checklist } = liveOf(await engine.records.get(id))
  return { text: output && (await readOutput(reader, output)), checklist }
}

describe.each([
  ['on the main thread', behaviours],
  ['in a thread', new URL('../fixtures/threads/jobs.js', import.meta.url)],
])('%s', (_, body) => {
  async function run(input, options) {
    const shared = storage()
    const job = open({ ...shared, backoff: 0 }).define('job', body, options)
    await job.wait(input).catch(() => {})
    const worker = await job.get(input)
    return { worker, ...(await shown(shared, worker)) }
  }

  test('a new attempt starts with no output, and each skipped step replays its own', async () => {
    const { text, checklist, worker } = await run({ does: 'narrate' }, { retries: 1 })
    expect(text).toBe('Attempt 2;a1;a2;inner;🙂end')
    expect(checklist.steps).toMatchObject([{ label: 'Step A', state: 'done' }])
    expect([checklist.steps[0].duration > 0, worker.progress]).toEqual([true, {}])
  })

  test("steps retry by themselves, and use none of the job's retries", async () => {
    const { worker, checklist } = await run({ does: 'flakySteps', count: 120, failures: 2, retries: 2 })
    expect(worker).toMatchObject({ attempt: 1, result: Array(120).fill(3) })
    expect([checklist.before, checklist.steps.length, checklist.steps.at(-1).label]).toEqual([
      20,
      100,
      'Row 119',
    ])
  })

  test('a step that runs out of retries fails the attempt, and is named', async () => {
    const { worker, checklist } = await run({ does: 'flakySteps', count: 2, failures: 2, retries: 1 })
    expect([worker.error.message, checklist.failedAt]).toEqual(['Blip in 0', 'Row 0'])
  })
})

test('a step is not retried after a NonRetryableError or a cancel, and its options are checked', async () => {
  const workers = open({ backoff: 600_000 })
  let tries = 0
  let step
  const job = workers.define('job', (final, job) => {
    step = job.step(
      'a',
      () => Promise.reject(++tries && final ? new NonRetryableError('Never') : new Error('Blip')),
      { retries: 5 },
    )
    return step
  })
  await expect(job.wait(true)).rejects.toThrow('Never')
  await job.start(false)
  await expect.poll(() => tries).toBe(2)
  await job.cancel(false)
  await expect(step).rejects.toThrow('cancelled')
  await expect(
    workers.define('typo', (_, job) => job.step('a', () => 1, { lable: 'A' })).wait(),
  ).rejects.toThrow('Did you mean "label"')
  await expect(workers.define('number', (_, job) => job.write(5)).wait()).rejects.toThrow('must be a string')
  expect(tries).toBe(2)
})

test.each([
  [
    'one that the job caught',
    undefined,
    (job) =>
      job
        .step('a', () => Promise.reject(new Error('Caught')), { label: 'A' })
        .catch(() => Promise.reject(new Error('Other'))),
  ],
  ['one that a timeout cut short', 'A', (job) => job.step('a', () => new Promise(() => {}), { label: 'A' })],
])('the step that is blamed, for %s, is %s', async (_, label, work) => {
  const shared = storage()
  const { worker } = await open(shared)
    .define('job', (_, job) => work(job), { timeout: 500 })
    .wait()
    .catch((error) => error)
  expect((await shown(shared, worker)).checklist.failedAt).toBe(label)
})

test('only the latest outputSize is kept, from a whole character on, and a full job runs on without it', async () => {
  const shared = storage()
  const job = open({ ...shared, limits: { outputSize: 1001, storedSize: 2_000_000 } }).define(
    'job',
    async (_, job) => {
      for (let round = 0; round < 3; round++) await job.step(`${round}`, () => job.write('é'.repeat(400_000)))
      job.write('ee')
    },
  )
  await job.wait()
  expect((await shown(shared, await job.get())).text).toBe(`${'é'.repeat(499)}ee`)
  expect(
    await open({ limits: { storedSize: 1 } })
      .define('job', (_, job) => job.write('dropped') ?? 'done')
      .wait(),
  ).toBe('done')
})

test.each([
  ['stays while stored steps are replayed', true, 3],
  ['starts over for a job that stored none', false, 0],
])('the bar %s', async (_, stepped, expected) => {
  const [replaying, fresh] = [gate(), gate()]
  const job = open({ retries: 1, backoff: 0 }).define('job', async (_, job) => {
    for (let done = 0; done < 5; done++) {
      job.progress({ done, total: 5 })
      if (job.attempt === 2 && done === 0)
        await job
          .step('wait', () => {})
          .then(() => job.write('replaying'))
          .then(replaying.pass)
      if (job.attempt === 1 && done === 3) throw new Error('Blip')
      if (job.attempt === 1 && done === 0 && stepped) await job.step('wait', () => {})
      if (stepped) await job.step(`${done}`, () => done === 4 && fresh.pass())
    }
  })
  await job.start()
  await replaying.reached
  // Long enough for the report of 0 to have been written.
  await new Promise((resolve) => setTimeout(resolve, 400))
  await expect.poll(async () => (await job.get()).progress.done).toBe(expected)
  replaying.open()
  await expect.poll(async () => (await job.get()).progress.done).toBe(4)
})
