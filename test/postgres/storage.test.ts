// What is stored, and what it costs Postgres. Costs are counted in pages, which no other load changes.
import { expect, test } from 'vitest'
import { begin, DAY, openEngine, start } from '../engine/harness.js'
import { appPool, postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'
import { openOn } from './support.js'

test('any text is stored, and no two texts become one', async () => {
  const workers = openOn(postgresPlace())
  const names = ['\0', '\x010000', '\x01', '\\u0000', '\\\0', '\\\\u0001', "'); -- :id @id our. $1", '😀']
  const texts = [...names, '\ud83d', '\ude00\ud83d', '\ufffd']
  const job = workers.define(
    'job \0',
    async (n, job) => {
      job.progress({ message: texts.join() })
      const steps = await Promise.all(names.map((name) => job.step(name, () => name)))
      if (n === 1) throw new Error(texts.join())
      return [texts, steps]
    },
    { tags: (n) => [names[n]] },
  )
  expect(await job.wait(0)).toEqual([texts, names])
  await expect(job.wait(1)).rejects.toThrow()
  expect(await job.get(1)).toMatchObject({
    name: 'job \0',
    error: { message: texts.join() },
    progress: { message: texts.join() },
  })
  expect(await Promise.all(names.slice(0, 4).map((tag) => workers.reset({ tag })))).toEqual([1, 1, 0, 0])
})

test("beside someone's long transaction, progress and steps leave the table of Workers alone", async () => {
  const place = postgresPlace()
  const engine = openEngine(place)
  const attempt = await begin(engine, 'a', { input: 'x'.repeat(1000) })
  const reader = await appPool(place.url).connect()
  await reader.query('begin isolation level repeatable read; select txid_current()')
  const sizeOf = async (table) =>
    Number(
      (await queryAt(place.url, `select pg_total_relation_size('${place.schema}.${table}') as size`))[0].size,
    )
  const before = [await sizeOf('workers'), await sizeOf('progress')]

  await Promise.all(Array.from({ length: 1000 }, (_, done) => engine.saveProgress(attempt, { done })))
  await Promise.all(Array.from({ length: 50 }, (_, n) => engine.saveStep(attempt, `step ${n}`, '1')))
  expect(await engine.get(attempt.id)).toMatchObject({ progress: { done: 999 }, rev: attempt.rev + 1000 })
  expect(await sizeOf('workers')).toBe(before[0])
  expect((await sizeOf('progress')) - before[1]).toBeLessThan(1000 * 250)
  reader.release(true)
})

test('Workers that are deleted by hand leave the counts right', async () => {
  const place = postgresPlace()
  const engine = openEngine(place)
  await engine.saveStep(await begin(engine, 'a', { tags: ['tag'] }), 'step', '1')
  await start(engine, 'b')
  await queryAt(place.url, `delete from ${place.schema}.workers where key = 'a'`)
  expect(await engine.counts()).toEqual([{ name: 'job', state: 'queued', count: 1 }])
  const left = `select from ${place.schema}.steps union all select from ${place.schema}.tagged`
  expect(await queryAt(place.url, left)).toEqual([])
})

test('plans that were made on empty tables read few pages of large ones, before and after an analyze', async () => {
  const { url, schema } = postgresPlace()
  const pool = appPool(url, { max: 1, idleTimeoutMillis: 0 })
  const engine = openEngine({ pool, schema })
  const caps = { maxRunning: 100, maxRunningPerScope: 1 }
  // The test and the engine share one connection, so that the engine's statements run in the test's transaction.
  const pagesRead = async () =>
    Number(
      (
        await pool.query(
          `select sum(pg_stat_get_xact_blocks_fetched(oid)) from pg_class where relnamespace = '${schema}'::regnamespace`,
        )
      ).rows[0].sum,
    )
  async function costOfOneJob(key) {
    await pool.query('begin')
    const before = await pagesRead()
    const options = { scope: key, family: `${key} family`, limits: { maxActivePerScope: 5, queued: 1 } }
    const { id } = await start(engine, key, options)
    const [attempt] = await engine.claim('job', 5, true, { caps, background: 0 })
    await engine.saveOutcome(attempt, { type: 'succeeded', result: Buffer.from('1') })
    expect((await engine.find(key, options.family)).lastSuccess.id).toBe(id)
    const cost = (await pagesRead()) - before
    await pool.query('commit')
    return cost
  }
  const { id } = await begin(engine, 'fills its scope', { scope: 'full' })
  await costOfOneJob('first')
  const few = await costOfOneJob('second')

  for (const fields of [
    `'state', 'succeeded'`,
    `'state', 'queued'`,
    `'state', 'queued', 'scope', n::text, 'background', true`,
    `'state', 'queued', 'scope', n::text, 'runAt', ${Date.now() + DAY}`,
  ]) {
    await pool.query(
      `insert into ${schema}.workers (record, input, generation, sole, delayed)
      select record || jsonb_build_object('id', gen_random_uuid(), 'key', gen_random_uuid(), ${fields}), '', 1, true, $2
      from ${schema}.workers, generate_series(1, 4000) n where id = $1`,
      [id, fields.includes('runAt')],
    )
  }
  expect(await costOfOneJob('third')).toBeLessThan(few + 200)
  await pool.query(`analyze ${schema}.workers`)
  await costOfOneJob('fourth')
  expect(await costOfOneJob('fifth')).toBeLessThan(few + 200)
})
