import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { drizzle } from 'drizzle-orm/better-sqlite3'
import { migrate } from 'drizzle-orm/better-sqlite3/migrator'
import { createWorkers } from 'hono-worker'
import { describe, expect, test, vi } from 'vitest'
import { engineOn } from '../../src/engine/engine.js'
import { checkDriver } from '../../src/engine/sqlite/driver.js'
import { sqlite } from '../../src/engine/sqlite/store.js'
import { inFile } from '../support/sqlite.js'
import { open, skipTime, tempFolder } from '../support/workers.js'

const newFile = () => join(tempFolder(), 'app.db')

async function runOneJob(database) {
  const workers = open({ database })
  expect(await workers.define('one', () => 1).wait()).toBe(1)
  await workers.close()
}

describe("the app's own drizzle database", () => {
  function migrateApp(database) {
    // Older than ours, which drizzle would skip if the two sets shared a ledger.
    const migrationsFolder = tempFolder()
    mkdirSync(join(migrationsFolder, 'meta'))
    const entries = [{ idx: 0, when: 1000, tag: '0000_app', breakpoints: true }]
    writeFileSync(join(migrationsFolder, 'meta/_journal.json'), JSON.stringify({ entries }))
    writeFileSync(join(migrationsFolder, '0000_app.sql'), 'create table workers (name text)')
    inFile(database, (client) => migrate(drizzle(client), { migrationsFolder }))
  }

  test.each([
    ['ours first', [runOneJob, migrateApp]],
    ['theirs first', [migrateApp, runOneJob]],
  ])('takes both sets of migrations, %s', async (_, steps) => {
    const database = newFile()
    for (const step of [...steps, ...steps]) await step(database)
    const names = inFile(database, (client) =>
      client.prepare('select distinct tbl_name from sqlite_master').pluck().all(),
    )
    expect(names.filter((name) => !name.includes('hono_worker_')).sort()).toEqual([
      '__drizzle_migrations',
      'workers',
    ])
  })
})

describe('a file that is refused is left untouched', () => {
  function expectRefusal(database, message) {
    const snapshot = () => [readFileSync(database), readdirSync(join(database, '..'))]
    const before = snapshot()
    expect(() => createWorkers({ database })).toThrow(`cannot open ${database}: ${message}`)
    expect(snapshot()).toEqual(before)
  }

  test.each(['wal', 'delete'])('one from a newer version, in journal mode %s', async (mode) => {
    const database = newFile()
    await runOneJob(database)
    inFile(database, (client) =>
      client.exec(`insert into hono_worker_migrations values (999, 0); pragma journal_mode = ${mode}`),
    )
    expectRefusal(database, 'it was written by a newer hono-worker (format 999')
  })

  test.each(['x', 'name,total\n'.repeat(500)])('one that is no database (%#)', (content) => {
    const database = newFile()
    writeFileSync(database, content)
    expectRefusal(database, 'it is not a SQLite database')
  })
})

test('a folder is no database either', () => {
  const database = tempFolder()
  expect(() => createWorkers({ database })).toThrow(`cannot open ${database}`)
})

test('missing folders are made, and :memory: makes no file', async () => {
  const database = join(tempFolder(), 'a/b/workers.db')
  await runOneJob(database)
  await runOneJob(':memory:')
  expect([existsSync(database), existsSync(':memory:')]).toEqual([true, false])
})

test('the sweep deletes in small batches, steps too', async () => {
  const database = newFile()
  let sweep
  const openWatched = (host) => {
    const store = sqlite(database).openStore(host)
    sweep = vi.spyOn(store, 'sweep')
    return store
  }
  const workers = open({ engine: engineOn({ ...sqlite(database), openStore: openWatched }) })
  const job = workers.define('brief', (_, { step }) => step('one', () => 1), { ttl: 1 })
  await Promise.all(Array.from({ length: 500 }, (_, n) => job.wait(n)))
  skipTime(3_600_000)
  await expect.poll(async () => (await workers.list()).items).toEqual([])
  expect(sweep.mock.settledResults.map(({ value }) => value?.ids.length).filter(Boolean)).toEqual([
    200, 200, 100,
  ])
  const left =
    'select (select count(*) from hono_worker_steps) + sum(abs(count) + abs(size)) from hono_worker_counts'
  expect(inFile(database, (client) => client.prepare(left).pluck().get())).toBe(0)
})

test('better-sqlite3 13 on Node 20 is refused with the way out', () => {
  expect(() => checkDriver('13.0.0', '20.20.0')).toThrow('npm install better-sqlite3@12')
  expect(() => checkDriver('13.0.0', '22.0.0')).not.toThrow()
  expect(() => checkDriver('12.4.0', '20.20.0')).not.toThrow()
})

test('the migrations are up to date with the schema', () => {
  const cwd = tempFolder()
  cpSync('drizzle', join(cwd, 'drizzle'), { recursive: true })
  cpSync('src/engine/sqlite/schema.ts', join(cwd, 'schema.ts'))
  symlinkSync(resolve('node_modules'), join(cwd, 'node_modules'), 'junction')
  const command =
    'node_modules/drizzle-kit/bin.cjs generate --dialect sqlite --schema schema.ts --out drizzle'
  expect(execFileSync(process.execPath, command.split(' '), { cwd, encoding: 'utf8' })).toContain(
    'No schema changes',
  )
})
