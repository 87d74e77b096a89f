import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { open, recordingLogger, tempFolder } from '../support/workers.js'
import { IN_A_THREAD, PLACES, scene } from './support.js'

const moduleAt = (file) => new URL(`../fixtures/threads/${file}`, import.meta.url)
const threadJob = (options, workers = open()) =>
  workers.define('thread', moduleAt('jobs.js'), { concurrency: 2, ...options })
const tempFile = () => join(tempFolder(), 'file')
const progressOf = async (job, input) => (await job.get(input)).progress

/** The spinning job adds to its `pulse` file many times a second, for as long as its thread lives. */
async function stops(pulse) {
  const size = () => statSync(pulse).size
  const grows = async (before = size()) => (await sleep(400, size))() > before
  await expect.poll(grows).toBe(false)
}

test('it runs in a thread, with the same job object and values that keep their types', async () => {
  const job = threadJob()
  const value = { at: new Date(5), sums: new Map([['a', 1n]]), bytes: Buffer.from('hi') }
  expect(await job.wait({ does: 'echo', value })).toEqual(value)
  const { id } = await job.start({ does: 'describe' })
  const seen = await job.wait({ does: 'describe' })
  expect(seen).toMatchObject({ id, attempt: 1, aborted: false })
  expect(seen.threadId).toBeGreaterThan(0)
})

test.each(PLACES)('a mistake in job.progress() gets a warning %s', async (_, body) => {
  const logger = recordingLogger()
  const { job, input } = scene(body, { does: 'misreport' }, { logger })
  await job.wait(input)
  expect(logger.lines).toMatchObject([{ message: expect.stringContaining('job.progress() takes') }])
  expect(await progressOf(job, input)).toEqual({ done: 1 })
})

test('during a tight loop the site answers and the bar moves', async () => {
  const job = threadJob()
  const input = { does: 'spin', until: tempFile() }
  const app = new Hono().get('/', job.page({ input: () => input }), (c) => c.text(c.var.result))
  const done = async () => (await (await app.request('/')).json()).progress.done ?? 0
  for (let moves = 0; moves < 3; moves++) await expect.poll(done).toBeGreaterThan(await done())
  writeFileSync(input.until, '')
  expect(await job.wait(input)).toBe('spun')
  expect(await progressOf(job, input)).toMatchObject({ message: 'Spun' })
})

test.each(['cancel', 'reset'])('%s stops a tight loop, and the next job runs', async (method) => {
  const job = threadJob({ concurrency: 1 })
  const input = { does: 'spin', pulse: tempFile() }
  await job.start(input)
  await expect.poll(() => existsSync(input.pulse)).toBe(true)
  await job[method](input)
  await stops(input.pulse)
  expect(await job.wait({ does: 'echo', value: 1 })).toBe(1)
})

test('timeout stops a tight loop', async () => {
  const job = threadJob({ timeout: 3000 })
  const input = { does: 'spin', pulse: tempFile() }
  writeFileSync(input.pulse, '')
  await expect(job.wait(input)).rejects.toThrow('timeout of 3000 ms')
  await stops(input.pulse)
})

test('close() stops a tight loop', async () => {
  const workers = open()
  const input = { does: 'spin', pulse: tempFile() }
  await threadJob({}, workers).start(input)
  await expect.poll(() => existsSync(input.pulse)).toBe(true)
  await workers.close({ timeout: 0 })
  await stops(input.pulse)
})

// The moment is 100 ms, which a loaded machine may spend elsewhere.
test.each([
  ['cancel', ({ job, input }) => job.cancel(input), 'The Worker was cancelled'],
  ['close()', ({ workers }) => workers.close({ timeout: 0 }), 'The process is shutting down'],
])('on %s a job that listens has a moment to tidy up', { retry: 2 }, async (_, stop, reason) => {
  const workers = open()
  const job = threadJob({}, workers)
  const input = { does: 'tidy', file: tempFile() }
  await job.start(input)
  await expect.poll(() => progressOf(job, input)).toEqual({ message: 'Listening' })
  await stop({ workers, job, input })
  await expect.poll(() => readFileSync(input.file, 'utf8'), { timeout: 2000 }).toBe(reason)
})

test.each([
  ['exit', 'exited with code: 3'],
  ['uncaught', 'From a timer'],
])('a thread that dies by %s fails only its own job', async (does, message) => {
  const job = threadJob()
  const beside = { does: 'spin', until: tempFile() }
  await job.start(beside)
  await expect(job.wait({ does })).rejects.toThrow(message)
  expect(await job.wait({ does: 'echo', value: 1 })).toBe(1)
  writeFileSync(beside.until, '')
  expect(await job.wait(beside)).toBe('spun')
  expect(await job.get(beside)).toMatchObject({ attempt: 1 })
})

test('every slot gets a thread, also while others start and die', async () => {
  const job = threadJob({ concurrency: 4 })
  const until = tempFile()
  const spinning = [1, 2].map((n) => ({ does: 'spin', until, n }))
  const inputs = [{ does: 'exit' }, ...spinning, { does: 'echo', value: 1 }]
  await Promise.all(inputs.map((input) => job.start(input)))
  expect(await job.wait(inputs[3])).toBe(1)
  for (const input of spinning) await expect.poll(() => progressOf(job, input)).toHaveProperty('done')
  writeFileSync(until, '')
  expect(await Promise.all(spinning.map((input) => job.wait(input)))).toEqual(['spun', 'spun'])
})

test('its steps are stored, and skipped on a retry', async () => {
  const result = await threadJob({ retries: 1, backoff: 0 }).wait({ does: 'steps' })
  expect(result).toEqual([new Map([['a', 1]]), new Map([['b', 1]]), 2])
})

test('when one parallel step fails, the signal stops the others', async () => {
  const file = tempFile()
  await expect(threadJob().wait({ does: 'failBesideStep', file })).rejects.toThrow('Broken')
  await expect.poll(() => readFileSync(file, 'utf8')).toBe('aborted')
})

test.each([
  ['throw', 2, { name: 'RangeError', stack: expect.stringContaining('threads/jobs.js') }],
  ['refuse', 1, { name: 'NonRetryableError', message: 'Never' }],
  ['repeat', 1, { message: expect.stringContaining('is used twice') }],
  ['unstorable', 1, { message: expect.stringContaining('cannot be stored') }],
])('the error of a job that does "%s" crosses over, after %i attempts', async (does, attempt, error) => {
  const job = threadJob({ retries: 1, backoff: 0 })
  await expect(job.wait({ does })).rejects.toMatchObject({ worker: { attempt, error } })
})

test('a module that cannot be the job is a clear error', async () => {
  const workers = open()
  expect(() => workers.define('a', moduleAt('absent.js'))).toThrow('absent.js does not exist')
  expect(() => workers.define('b', new URL('data:text/javascript,'))).toThrow('must be a file: URL')
  const job = workers.define('c', moduleAt('no-default.js'))
  await expect(job.wait()).rejects.toThrow('must have a function as its default export')
})

test('a step runs in the async context that it was called in', async () => {
  expect(await threadJob().wait({ does: 'stepInContext' })).toBe('ada')
})

test('an import that failed is tried again by the next job', async () => {
  const file = join(tempFolder(), 'job.mjs')
  writeFileSync(file, "throw new Error('No connection')")
  const job = open().define('job', pathToFileURL(file))
  await expect(job.wait(1)).rejects.toThrow('No connection')
  writeFileSync(file, 'export default (n) => n * 2')
  expect(await job.wait(2)).toBe(4)
})

test.each(['throw', 'reject', 'exit'])(
  'code that a job left running may %s, and the next job goes on',
  async (what) => {
    const job = open().define('job', IN_A_THREAD)
    const thread = await job.wait({ does: 'leave', what })
    expect(await job.wait({ does: 'outlastLeftOver' })).toBe(thread)
    expect(await job.wait({ does: 'threadId' })).not.toBe(thread)
  },
)

test('a thread that a job left busy is given no other', async () => {
  const job = open().define('job', IN_A_THREAD)
  const log = tempFile()
  const thread = await job.wait({ does: 'leave', what: 'spin', log })
  await expect.poll(() => existsSync(log)).toBe(true)
  expect(await job.wait({ does: 'threadId' })).not.toBe(thread)
})
