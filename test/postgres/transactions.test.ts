// start(input, { tx })
import { sql } from 'drizzle-orm'
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres'
import { drizzle as drizzleOnPostgresJs } from 'drizzle-orm/postgres-js'
import postgresJs from 'postgres'
import { describe, expect, onTestFinished, test } from 'vitest'
import { gate } from '../support/gate.js'
import { appPool, postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'
import { open } from '../support/workers.js'
import { openOn } from './support.js'

function postgresJsAt(url) {
  const client = postgresJs(url, { max: 1, transform: postgresJs.camel })
  onTestFinished(() => client.end({ timeout: 0 }))
  return client
}

async function begin(pool, mode = '') {
  const client = await pool.connect()
  await client.query(`begin ${mode}`)
  let ended
  const end = (how) => {
    ended ??= client.query(how).finally(() => client.release())
    return ended
  }
  onTestFinished(() => end('rollback'))
  return { tx: client, commit: () => end('commit'), rollBack: () => end('rollback') }
}

const inDrizzle = (db) => (work) => db.transaction((tx) => work(tx, (text) => tx.execute(sql.raw(text))))

/** Each gives a function that runs `work(tx, query)` in a transaction, which commits unless that throws. */
const LIBRARIES = {
  pg: (_, pool) => async (work) => {
    const { tx, commit, rollBack } = await begin(pool)
    await work(tx, (text) => tx.query(text)).then(commit, (error) =>
      rollBack().then(() => Promise.reject(error)),
    )
  },
  'postgres.js': (url) => (work) => postgresJsAt(url).begin((tx) => work(tx, (text) => tx.unsafe(text))),
  'Drizzle on pg': (_, pool) => inDrizzle(drizzleOnPg(pool)),
  'Drizzle on postgres.js': (url) => inDrizzle(drizzleOnPostgresJs(postgresJsAt(url))),
}

/** The engine is on the app's pool. With one connection in that, a start that used another would never end. */
function app(options, max = 1) {
  const { url, schema } = postgresPlace()
  const pool = appPool(url, { max })
  return { url, schema, pool, workers: openOn({ pool, schema }, options) }
}

describe.each(Object.entries(LIBRARIES))('with %s', (_, library) => {
  test('a job starts if and when the transaction commits, and a refusal leaves that usable', async () => {
    const { url, schema, pool, workers } = app({ limits: { stored: 2, inputSize: 2 ** 21 } })
    const transaction = library(url, pool)
    const stored = async (table) => (await queryAt(url, `select from ${schema}.${table}`)).length
    const ran = []
    const job = workers.define('job', async ({ text, file }) => {
      ran.push([text.length, await file.text(), await stored('orders')])
    })
    const input = (n) => ({
      text: `$1 '\0${'x'.repeat(600_000 + n)}`,
      file: new File([`file ${n}`], 'a.txt'),
    })
    await workers.list()
    await queryAt(url, `create table ${schema}.orders (id int)`)

    const failing = transaction(async (tx) => {
      await job.start(input(1), { tx })
      throw new Error('Out of stock')
    })
    await expect(failing).rejects.toThrow('Out of stock')
    expect([await stored('workers'), await stored('chunks')]).toEqual([0, 0])

    await transaction(async (tx, query) => {
      const [first, again] = await Promise.all([job.start(input(2), { tx }), job.start(input(2), { tx })])
      expect([first.state, again.id]).toEqual(['queued', first.id])
      await job.start(input(3), { tx, delay: 3_600_000 })
      await expect(job.start(input(4), { tx })).rejects.toMatchObject({ limit: 'stored' })
      await query(`insert into ${schema}.orders values (2)`)
      expect([await stored('workers'), await stored('chunks')]).toEqual([0, 0])
    })
    await expect.poll(() => ran).toEqual([[600_007, 'file 2', 1]])
  })
})

test('a start that finds a large result, of another version too, needs no other connection', async () => {
  const { url, schema, pool, workers } = app()
  const large = 'x'.repeat(600_000)
  const old = openOn({ url, schema })
  await old.define('job', () => 'old', { version: '1' }).wait(2)
  await old.close()
  const job = workers.define('job', () => large, { version: '2' })
  await job.wait(1)
  const { tx } = await begin(pool)
  expect((await job.start(1, { tx })).result === large).toBe(true)
  expect(await job.start(2, { tx })).toMatchObject({ state: 'queued' })
})

test.each(['commit', 'rollBack'])('only a start of the same key waits for the %s', async (ending) => {
  const { pool, workers } = app({}, 3)
  const job = workers.define('job', (n) => n, { tags: () => ['all'], maxRunning: 5, maxActivePerScope: 1000 })
  const [held, other] = [await begin(pool), await begin(pool)]
  const { id } = await job.start(0, { tx: held.tx })

  let answered = 0
  const same = Array.from({ length: 5 }, () => job.start(0).finally(() => answered++))
  expect(await Promise.all([1, 2, 3].map((n) => job.wait(n)))).toEqual([1, 2, 3])
  await job.start(4, { tx: other.tx })
  await other.commit()
  expect([await job.wait(4), await workers.reset({ tag: 'all' }), answered]).toEqual([4, 4, 0])

  await held[ending]()
  const ids = new Set((await Promise.all(same)).map((worker) => worker.id))
  expect([ids.size, ids.has(id)]).toEqual([1, ending === 'commit'])
})

test('two transactions that start one key make one Worker, though its last run is reset in between', async () => {
  const { url, schema, pool, workers } = app({}, 3)
  const hold = gate()
  const job = workers.define('job', () => (hold.arrivals++ === 0 ? 'first' : hold.pass()))
  await job.wait(1)
  const [first, second] = [await begin(pool), await begin(pool)]
  const { id } = await job.start(1, { tx: first.tx, rerun: true })
  await job.reset(1)
  const joining = job.start(1, { tx: second.tx })
  const waiting = `select from pg_stat_activity where wait_event = 'transactionid' and query like '%${schema}%'`
  await expect.poll(() => queryAt(url, waiting)).toHaveLength(1)
  await first.commit()
  expect((await joining).id).toBe(id)
  hold.open()
})

test('limits count committed Workers, so open transactions may pass them together', async () => {
  const { pool, workers } = app({ run: false, limits: { queued: 1 } }, 3)
  const job = workers.define('job', () => {})
  const both = [await begin(pool), await begin(pool)]
  for (const [n, { tx }] of both.entries()) await job.start(n, { tx })
  for (const { commit } of both) await commit()
  await expect(job.start(2)).rejects.toMatchObject({ limit: 'queued' })
  expect((await workers.list()).items).toHaveLength(2)
})

test('a running Worker that a transaction joins can finish before that ends', async () => {
  const { pool, workers } = app({}, 2)
  const hold = gate()
  const job = workers.define('job', hold.pass)
  const { id } = await job.start(1)
  await hold.reached
  expect((await job.start(1, await begin(pool).then(({ tx }) => ({ tx })))).id).toBe(id)
  hold.open('done')
  expect(await job.wait(1)).toBe('done')
})

test('under repeatable read, a key that was started since the snapshot is a serialization failure', async () => {
  const { pool, workers } = app({}, 2)
  const job = workers.define('job', (n) => n)
  await job.wait(0)
  const { tx } = await begin(pool, 'isolation level repeatable read')
  await tx.query('select')
  await job.wait(1)
  expect(await job.start(2, { tx })).toMatchObject({ state: 'queued' })
  await expect(job.start(1, { tx })).rejects.toMatchObject({ code: '40001' })
})

test("a start leaves the transaction's settings as they were", async () => {
  const { pool, workers } = app()
  const { tx } = await begin(pool)
  const settings = async () => (await tx.query('select name, setting from pg_settings')).rows
  await tx.query("load 'plpgsql'")
  const before = await settings()
  await workers.define('job', () => {}).start(1, { tx })
  expect(await settings()).toEqual(before)
})

test('what is no transaction is refused, as is any on another engine', async () => {
  const { url, pool, workers } = app()
  const job = workers.define('job', () => {})
  const client = postgresJsAt(url)
  for (const tx of [pool, client, drizzleOnPg(pool), drizzleOnPostgresJs(client)])
    await expect(job.start(1, { tx })).rejects.toThrow('a whole pool or database')
  for (const tx of [{}, 'tx', null]) await expect(job.start(1, { tx })).rejects.toThrow(/"tx"/)
  expect((await workers.list()).items).toEqual([])
  const onSqlite = open({ database: ':memory:' }).define('job', () => {})
  await expect(onSqlite.start(1, { tx: (await begin(pool)).tx })).rejects.toThrow('hono-worker/postgres')
})

test('a meta function is no part of the transaction, so it can wait for another job', async () => {
  const { pool, workers } = app({}, 4)
  const title = workers.define('title', (month) => `Sales in ${month}`)
  const job = workers.define('job', () => {}, { meta: (month) => title.wait(month) })
  const { tx, rollBack } = await begin(pool)
  expect((await job.start('May', { tx })).meta).toBe('Sales in May')
  await rollBack()
  expect([await job.get('May'), (await title.get('May')).state]).toEqual([undefined, 'succeeded'])
})
