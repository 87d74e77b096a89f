// What `job.waitFor()` does alike on the main thread and in a thread.
import { appendFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import behaviours from '../fixtures/threads/waits.js'
import { scene } from './support.js'
import { waitingFor } from './wait-support.js'

const PLACES = [
  ['on the main thread', behaviours],
  ['in a thread', new URL('../fixtures/threads/waits.js', import.meta.url)],
]

describe.each(PLACES)('%s', (_, body) => {
  async function started(input, options) {
    const run = scene(body, input, options)
    const { id } = await run.start()
    return Object.assign(run, {
      waitsFor: (name) => waitingFor(run.workers, id, name),
      send: (name, value) => run.workers.send(id, name, value),
      note: (line) => appendFileSync(run.input.log, `${line}\n`),
      worker: () => run.workers.get(id),
    })
  }

  test('the attempt ends with no catch and no finally, and the next resumes from its steps', async () => {
    const run = await started({ does: 'plain', options: { label: 'Asking' } })
    const { state, extras } = await run.waitsFor('answer')
    expect([state, extras.wait.label, extras.wait.until - extras.wait.since]).toEqual([
      'queued',
      'Asking',
      86_400_000,
    ])
    await run.noted('aborted by wait')

    const value = { at: new Date(5), bytes: Buffer.from('hi'), seen: new Set([1n]) }
    expect(await run.send('answer', value)).toBe(true)
    expect(await run.wait()).toEqual(value)
    expect(run.notes()).toEqual(['order', 'aborted by wait', 'finally'])
    expect(await run.worker()).toMatchObject({ attempt: 2, error: undefined })
  })

  test('a wait begins when it is awaited, and values are kept in whatever order they come', async () => {
    const run = await started({ does: 'inTurn', names: ['a', 'b', 'c'] })
    await run.waitsFor('a')
    await run.send('c', undefined)
    await run.send('b', null)
    expect(await run.waitsFor('a')).toMatchObject({ attempt: 1 })
    await run.send('a', false)
    expect(await run.wait()).toEqual([
      [false, false],
      [null, null],
      [undefined, undefined],
    ])
    expect(await run.worker()).toMatchObject({ attempt: 2 })
    expect(await scene(body, { does: 'neverAwaited' }).wait()).toBe('done')
  })

  test.each([0, 40])(
    'a timeout of %i ms replays, and a late value goes to the next call',
    async (timeout) => {
      const run = await started({ does: 'timesOut', timeout })
      await run.waitsFor('go on')
      await run.send('answer', 'late')
      await run.send('go on')
      expect(await run.wait()).toEqual(['TimeoutError', 'late'])
      expect(run.notes()).toEqual(['first TimeoutError', 'first TimeoutError'])
    },
  )

  test('an uncaught timeout is not retried', async () => {
    const run = await started({ does: 'plain', options: { timeout: 0 } }, { retries: 3 })
    await expect(run.wait()).rejects.toThrow('Job "job" was sent no "answer" within 0 ms')
    expect(await run.worker()).toMatchObject({ attempt: 1, error: { name: 'TimeoutError' } })
  })

  test.each([
    ['inStep', '"a" inside a step. Await the step and the wait in turn'],
    ['awaitedInStep', '"a" inside a step'],
    ['both', '"b" beside its wait for "a". Await them in turn'],
    ['either', '"b" beside its wait for "a"'],
  ])('a wait that cannot work (%s) fails the Worker with no retry, caught or not', async (does, words) => {
    const run = await started({ does }, { retries: 3 })
    await expect(run.wait()).rejects.toThrow(words)
    expect(await run.worker()).toMatchObject({ state: 'failed', attempt: 1 })
  })

  test('so does a second wait for a name that has had its value', async () => {
    const run = await started({ does: 'twice' }, { retries: 3 })
    await run.waitsFor('a')
    await run.send('a', 1)
    await expect(run.wait()).rejects.toThrow('In a loop, add the index to the name')
    expect(await run.worker()).toMatchObject({ attempt: 2 })
  })

  test('a wrong argument is named', async () => {
    const { job, input } = scene(body, { does: 'badCall' })
    for (const [args, words] of [
      [[''], 'the name must be a string of 1 to 200 characters'],
      [['a', { timeout: '1h' }], 'option "timeout" must be a number of milliseconds'],
      [['a', { timeout: -1 }], 'option "timeout" must be a number of milliseconds'],
      [['a', { lable: 'A' }], 'unknown option "lable". Did you mean "label"?'],
      [['a', 5000], 'options must be an object'],
    ])
      expect(await job.wait({ ...input, args })).toContain(`TypeError: job.waitFor(): ${words}`)
  })

  test('the job is suspended only once a chain of steps beside the wait is stored', async () => {
    const run = await started({ does: 'beside' })
    await run.noted('slow')
    run.note('open')
    await run.waitsFor('answer')
    expect(run.notes()).toEqual(['slow', 'open', 'second', 'third'])
    await run.send('answer', 'yes')
    expect(await run.wait()).toBe('yes')
    expect(run.notes().slice(4)).toEqual(['got yes'])
  })

  test('a value that comes while a step is under way beside the wait needs no new attempt', async () => {
    const run = await started({ does: 'beside' })
    await run.noted('slow')
    await run.send('answer', 'yes')
    await run.noted('got yes')
    run.note('open')
    expect(await run.wait()).toBe('yes')
    expect(await run.worker()).toMatchObject({ attempt: 1 })
  })

  test.each([
    [false, ['card']],
    [true, ['card']],
    ['tested', ['card', 'card']],
  ])('a caught failure before a wait keeps its branch (own class: %s)', async (ownClass, notes) => {
    const run = await started({ does: 'fallBack', ownClass })
    await run.waitsFor('transfer')
    await run.send('transfer', 'paid')
    expect(await run.wait()).toEqual(['No', 'paid'])
    expect(run.notes()).toEqual(notes)
  })

  test('output, progress and the checklist stay during each wait, and never double', async () => {
    const run = await started({ does: 'rounds', rounds: 3 })
    let text = 'start;'
    for (let round = 0; round < 3; round++) {
      await run.waitsFor(`review ${round}`)
      text += `draft ${round};`
      const shown = await run.shown()
      expect(shown.text).toBe(text)
      expect(shown.checklist.steps.map(({ state }) => state)).toEqual(Array(round + 1).fill('done'))
      expect((await run.worker()).progress).toEqual({ done: round + 1, total: 3 })
      await run.send(`review ${round}`, `ok ${round}`)
      text += `ok ${round};`
    }
    await run.wait()
    expect((await run.shown()).text).toBe(text)
  })
})
