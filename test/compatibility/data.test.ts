import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import { postgres } from 'hono-worker/postgres'
import { redis } from 'hono-worker/redis'
import { describe, expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { gate } from '../support/gate.js'
import { ownPostgres } from '../support/postgres.js'
import { ownRedis } from '../support/redis.js'
import { open, tempFolder } from '../support/workers.js'
import { INPUT, program, RESULT } from './program.js'
import { large, program020, upload } from './program-0.2.0.js'
import { META, program030 } from './program-0.3.0.js'

const DATA = 'test/compatibility/data'
const STORED = { '0.1.0': 6, '0.2.0': 13, '0.3.0': 17 }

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
    expect((await workers.list()).items).toHaveLength(STORED[version])

    await later.start('new', { scope: 'ada', delay: 60_000 })
    expect(await workers.reset({ scope: 'ada' })).toBe(3)
    expect(await sales.get(INPUT, { scope: 'ada' })).toBeUndefined()
    if (version !== '0.1.0') await readBackSince020(workers)
    if (version >= '0.3.0') await readBackSince030(workers)
  }

  async function readBackSince030(workers) {
    const jobs = program030(workers, { writing: false })
    const { id, state, meta } = await jobs.approval.get()
    expect([state, meta]).toEqual(['queued', META])
    expect(await (await jobs.request('/approval')).text()).toContain('Waiting for the second')
    for (const name of ['reminder', 'first', 'second']) await workers.send(id, name, 'sent now')
    const [asked, timedOut, first, ...rest] = await jobs.approval.wait()
    expect([asked, timedOut, first === large('sent')]).toEqual(['asked', 'TimeoutError', true])
    expect(rest).toEqual(['sent now', new Date(7)])

    expect(await jobs.rationed.wait(1)).toBe(1)
    const { queue, actions } = coreOf(workers)
    const rationed = await actions.get((await jobs.rationed.get(2, { scope: 'grace' })).id)
    expect(await queue.blockedBy(rationed)).toMatchObject({ cap: 'rate' })

    const [again, other] = [await jobs.order('two bolts'), await jobs.order('three bolts')]
    expect([again.status, await again.text(), other.status]).toEqual([201, 'two bolts', 422])
    const [{ url }] = (await workers.list({ name: 'orders' })).items
    expect(await (await jobs.request(url)).text()).toBe('two bolts')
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

  const dump = join(DATA, version, 'postgres.sql.gz')
  if (existsSync(dump)) {
    test.skipIf(!findProgram('postgres'))('in Postgres', async () => {
      const { url, sql } = await ownPostgres()
      await sql(gunzipSync(readFileSync(dump)).toString())
      await readBack({ engine: postgres({ url }) })
    })
  }
})
