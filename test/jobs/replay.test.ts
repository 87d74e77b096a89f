import { describe, expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { open, storage } from '../support/workers.js'
import { PLACES, scene } from './support.js'

describe.each(PLACES)('%s', (_, body) => {
  test.each([false, true])(
    'steps inside a retried step run once and show their output once (replayed: %s)',
    async (twice) => {
      const run = scene(body, { does: 'retryAround', twice }, { retries: 1 })
      expect(await run.wait()).toEqual(['done', ['slow', 'next']])
      expect(run.notes()).toEqual(['done', 'slow', 'next'])
      expect((await run.shown()).text).toBe(
        'before;try 2;done begins;done ends;slow begins;slow ends;next begins;next ends;',
      )
    },
  )

  test('a step that the job tries again replaces only its own output', async () => {
    const run = scene(body, { does: 'retryByHand' })
    await run.wait()
    expect((await run.shown()).text).toBe('other;good')
  })

  test('one try may still not use a name twice', async () => {
    await expect(scene(body, { does: 'twiceInOneTry' }).wait()).rejects.toThrow('is used twice')
  })

  test.each([
    ['rich', [true, 'No', 'Why', { status: 402, at: new Date(5) }]],
    ['text', 'No'],
  ])('a caught failure (%s) is thrown again after a deploy', async (error, result) => {
    const run = scene(body, { does: 'pay', error })
    expect(await run.acrossDeploy()).toEqual(result)
    expect(run.notes()).toEqual(['card', 'invoice', 'paused'])
    expect(await run.shown()).toMatchObject({
      text: 'card;invoice;',
      checklist: { steps: [{ label: 'Card', state: 'failed' }] },
    })
  })

  test('a failed step runs again if nothing was stored after it, or after a throw', async () => {
    expect(await scene(body, { does: 'pay', error: 'rich', fallback: false }).acrossDeploy()).toBe('card')
    expect(await scene(body, { does: 'pay', error: 'rich', stop: 'throw' }, { retries: 1 }).wait()).toBe(
      'card',
    )
  })

  test.each([
    { wrongBranch: 'throws' },
    { wrongBranch: 'returns' },
    { wrongBranch: 'steps' },
    { wrongBranch: 'throws', beside: true },
  ])('a job that misses the class of its error begins again, at no cost: %o', async (input) => {
    const run = scene(body, { does: 'pay', error: 'own', ...input })
    expect(await run.acrossDeploy()).toBe('invoice')
    expect(run.notes()).toEqual(['card', 'invoice', 'paused', 'card'])
    expect(await run.job.get(run.input)).toMatchObject({ attempt: 2 })
    expect((await run.shown()).text).toBe('card;invoice;')
  })

  test('a job that does not look at the class keeps its branch', async () => {
    const run = scene(body, { does: 'anyClass' })
    expect([await run.acrossDeploy(), run.notes()]).toEqual(['invoice', ['card', 'paused']])
  })

  test.each([false, true])('steps keep only the output that a page shows (nested: %s)', async (nested) => {
    const limits = { outputSize: 12_000, storedSize: 100_000 }
    const run = scene(body, { does: 'muchOutput', nested }, { limits })
    // The page's own output is dropped a chunk at a time, which would use up this storedSize.
    const { chunks } = coreOf(run.workers).engine
    const { append } = chunks
    chunks.append = async (record, chunk, options) =>
      options.kind === 'output' || append.call(chunks, record, chunk, options)
    expect(await run.acrossDeploy()).toBe(true)
    expect((await run.shown()).text).toBe(
      `${'37é\n'.repeat(400)}${'38é\n'.repeat(1000)}${'39é\n'.repeat(1000)}`,
    )
  })
})

test('a step that fails again in a retry keeps the branch that an earlier attempt stored', async () => {
  const shared = { ...storage(), retries: 1, backoff: 0 }
  const paused = gate()
  const ran = []
  async function pay(_, job) {
    const card = () => (ran.push('card') > 3 ? 'card' : Promise.reject(new Error('No')))
    const invoice = () => ran.push('invoice') && 'invoice'
    const by = await job.step('card', card).catch(() => job.step('invoice', invoice))
    if (job.attempt === 1) throw new Error('Not yet')
    if (job.attempt === 2) await paused.pass()
    return by
  }
  const first = open(shared)
  await first.define('job', pay).start()
  await paused.reached
  await first.close({ timeout: 0 })
  expect(await open(shared).define('job', pay).wait()).toBe('invoice')
  expect(ran).toEqual(['card', 'invoice', 'card'])
})

test("a step's retry runs the failed steps inside it, though their failures are stored", async () => {
  const shared = { ...storage(), backoff: 0 }
  const paused = gate()
  let [tries, cards] = [0, 0]
  async function pay(job) {
    if (++tries === 2) throw new Error('Blip')
    const card = () => (++cards > 1 ? 'card' : Promise.reject(new Error('No')))
    const by = await job.step('card', card).catch(() => job.step('invoice', () => 'invoice'))
    if (job.attempt === 1) await paused.pass()
    return by
  }
  const order = (_, job) => job.step('pay', () => pay(job), { retries: 1 })
  const first = open(shared)
  await first.define('job', order).start()
  await paused.reached
  await first.close({ timeout: 0 })
  expect(await open(shared).define('job', order).wait()).toBe('card')
})

test('a retry gives the output a new id, and the old text is dropped', async () => {
  const [first, second] = [gate(), gate()]
  let tries = 0
  async function answer(job) {
    job.write('Total: ')
    if (++tries === 1) throw await first.pass()
    job.write('12')
    await second.pass()
  }
  const run = scene((_, job) => job.step('answer', () => answer(job), { retries: 1 }), {})
  await run.start()
  await expect.poll(run.shown).toMatchObject({ text: 'Total: ' })
  const { id } = await run.shown()
  first.open(new Error('Blip'))
  await expect.poll(run.shown).toMatchObject({ text: 'Total: 12' })
  expect((await run.shown()).id).not.toBe(id)
  expect(await coreOf(run.workers).engine.chunks.read(id, 0)).toBe(undefined)
})

test('code knows when the latest retry began of the steps around it', async () => {
  const workers = open({ backoff: 0 })
  const seen = []
  const look = () => seen.push(coreOf(workers).runner.currentAttempt.retries()?.automatically)
  const inner = () => look() === 1 && Promise.reject(new Error('Blip'))
  const began = Date.now()
  await workers
    .define('job', (_, job) => job.step('outer', () => job.step('inner', inner), { retries: 1 }).then(look))
    .wait()
  expect(seen).toEqual([undefined, expect.toSatisfy((at) => at >= began), undefined])
})
