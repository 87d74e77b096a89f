// Costs that must not grow. They are counted here, and timed in bench/.
import { statSync } from 'node:fs'
import { join } from 'node:path'
import Database from 'better-sqlite3'
import { expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { MB } from '../support/bytes.js'
import { inFile, valueIn } from '../support/sqlite.js'
import { open, skipTime, tempFolder } from '../support/workers.js'

const newFile = () => join(tempFolder(), 'workers.db')

test('the file and its log shrink as Workers expire, and no chunk or size is left', async () => {
  const database = newFile()
  const job = open({ database }).define('export', async (_, { step }) =>
    (await step('rows', () => 'x'.repeat(MB))).repeat(5),
  )
  await Promise.all([1, 2, 3, 4, 5, 6].map((n) => job.wait({ n, file: new Blob([new Uint8Array(MB)]) })))
  const onDisk = () => statSync(database).size + statSync(`${database}-wal`).size
  expect(onDisk()).toBeGreaterThan(36 * MB)
  skipTime(2 * 3_600_000)
  await expect.poll(onDisk, { interval: 200 }).toBeLessThan(9 * MB)
  const left = `select (select count(*) from hono_worker_chunks) + (select count(*) from hono_worker_large_values) + sum(abs(size)) from hono_worker_sizes`
  await expect.poll(() => valueIn(database, left)).toBe(0)
})

/** What `explain` says of each statement that matches, of those that a process prepares as it opens a file. */
async function explained(pattern, explain) {
  const database = newFile()
  const prepare = vi.spyOn(Database.prototype, 'prepare')
  await open({ database }).close()
  const queries = prepare.mock.calls.map(([source]) => source).filter((source) => pattern.test(source))
  prepare.mockRestore()
  return inFile(database, (client) =>
    queries.map((query) => client.prepare(`${explain} ${query}`).all(query.match(/\?/g).map(() => 1))),
  )
}

test("a key's last success is found through an index of its own, not among its earlier runs", async () => {
  expect(await explained(/"key" = \?.*'succeeded'/, 'explain query plan')).toMatchObject([
    [{ detail: expect.stringContaining('INDEX hono_worker_later_successes') }],
  ])
})

test('a sweep reads the index of expiry only up to the present', async () => {
  const programs = await explained(/"keep_until" <= \?/, 'explain')
  // A query plan looks the same with either bound. `IdxGT` ends a search at a `<=`, and `IdxGE` at a `<`.
  const ends = programs.map((steps) => steps.find(({ opcode }) => /^IdxG[TE]$/.test(opcode)).opcode)
  expect(ends).toEqual(['IdxGT', 'IdxGT'])
})

test("a sibling's writes make an idle process look only at jobs that have something queued", async () => {
  const database = newFile()
  const idle = open({ database })
  const claim = vi.spyOn(coreOf(idle).engine.transitions, 'claim')
  for (let n = 0; n < 50; n++) idle.define(`job ${n}`, () => n)
  await expect.poll(() => claim.mock.calls.length).toBeGreaterThanOrEqual(50)
  claim.mockClear()
  const job = open({ database, run: false }).define('job 7', () => {})
  for (const input of [1, 2, 3]) expect(await job.wait(input)).toBe(7)
  expect(new Set(claim.mock.calls.map(([name]) => name))).toEqual(new Set(['job 7']))
})

test('uploads that a limit refuses are not written, even if they arrive together', async () => {
  const database = newFile()
  const job = open({ database, run: false }).define('job', () => {}, { maxActivePerScope: 1 })
  const file = new Blob([Buffer.alloc(300_000)])
  const starts = await Promise.allSettled(
    Array.from({ length: 10 }, (_, n) => job.start({ n, file }, { scope: 'ada' })),
  )
  expect(starts.map(({ reason }) => reason?.limit).sort()).toEqual([
    ...Array(9).fill('maxActivePerScope'),
    undefined,
  ])
  expect(valueIn(database, 'select count(*) from hono_worker_large_values')).toBe(1)
})
