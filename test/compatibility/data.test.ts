import { cpSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { redis } from 'hono-worker/redis'
import { describe, expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { ownRedis } from '../support/redis.js'
import { open, tempFolder } from '../support/workers.js'
import { INPUT, program, RESULT } from './program.js'
import { large, program020, upload } from './program-0.2.0.js'

const DATA = 'test/compatibility/data'

describe.each(readdirSync(DATA))('what %s stored opens whole', (version) => {
  function copy() {
    const folder = tempFolder()
    cpSync(join(DATA, version), folder, { recursive: true })
    return folder
  }

  async function readBack(storage) {
    const workers = open(storage)
    const { sales, broken, later, stepped, request } = program(workers, { writing: false })
    expect(await sales.wait(INPUT, { scope: 'ada' })).toStrictEqual(RESULT)
    expect((await sales.get(INPUT, { scope: 'ada' })).progress).toEqual({
      done: 2,
      total: 2,
      message: 'Done',
    })
    expect(await broken.get()).toMatchObject({
      state: 'failed',
      error: { name: 'RangeError', message: 'No such month' },
    })
    expect(await later.get('delayed')).toMatchObject({ state: 'queued' })
    expect(await later.get('cancelled')).toMatchObject({ state: 'cancelled' })
    expect(await stepped.wait()).toEqual([new Date(5), 2])
    const page = await request()
    expect([page.status, page.headers.get('x-rows'), await page.text()]).toEqual([
      201,
      '3',
      '<h1>Stored é</h1>',
    ])
    expect((await workers.list()).items).toHaveLength(version === '0.1.0' ? 6 : 13)

    await later.start('new', { scope: 'ada', delay: 60_000 })
    expect(await workers.reset({ scope: 'ada' })).toBe(3)
    expect(await sales.get(INPUT, { scope: 'ada' })).toBeUndefined()
    if (version !== '0.1.0') await readBackSince020(workers)
  }

  async function readBackSince020(workers) {
    const midway = gate()
    const jobs = program020(workers, { writing: false, onStep: midway.pass })
    // A failed comparison of such long texts would print them.
    const isLarge = (text, word) => text === large(word)
    expect(isLarge(await jobs.largeResult.wait(), 'value')).toBe(true)
    expect(isLarge(await new Response(await jobs.streamed.wait()).text(), 'stream')).toBe(true)
    for (const language of ['de', 'en']) expect(isLarge(await jobs.inLanguage(language), language)).toBe(true)

    expect((await jobs.explained.get()).error.cause).toMatchObject({ message: 'Inner', code: 'E_IN' })
    expect(await jobs.pageAt('/explained')).toMatch(/Adding up.*Said before the failure/s)
    await expect.poll(() => jobs.pageAt('/resumed')).toMatch(/Fetching.*Said in a step/s)
    midway.open()
    expect(isLarge(await jobs.resumed.wait(), 'step')).toBe(true)

    // A retry starts at once, with the input that was stored.
    const { id } = await jobs.uploaded.cancel(upload())
    await coreOf(workers).actions.retry(await coreOf(workers).actions.get(id))
    const [name, type, text] = await jobs.uploaded.wait(upload())
    expect([name, type, isLarge(text, 'row')]).toEqual(['rows.csv', 'text/csv', true])
    expect(await workers.reset({ tag: 'shop:é' })).toBe(3)
  }

  test('in SQLite', () => readBack({ database: join(copy(), 'workers.db') }))

  test.skipIf(!findProgram('redis'))('in Redis', async () => {
    await readBack({ engine: redis({ url: (await ownRedis({ dir: copy() })).url }) })
  })
})
