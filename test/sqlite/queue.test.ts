// What only this store has to see to in its queue. test/store/ has the rules that all stores share.
import Database from 'better-sqlite3'
import { describe, expect, test, vi } from 'vitest'
import { DAY, HOUR, MINUTE, newPlace, openStore } from '../engine/harness.js'
import {
  begin,
  claim,
  claimAll,
  claimed,
  claimWrapped,
  end,
  insert,
  insertMany,
  keys,
  suspend,
} from '../store/bare-store.js'
import { inFile, valueIn } from '../support/sqlite.js'
import { skipTime } from '../support/workers.js'

function openFile() {
  const place = newPlace()
  const exec = (statement) => inFile(place.database, (client) => client.exec(statement))
  return { store: openStore(place), database: place.database, exec }
}

describe('beside 0.2.0, which knows none of the new columns,', () => {
  test('Workers that it delays wait for their time, and hold up no others', async () => {
    const { store, exec } = openFile()
    const soonest = await insert(store, 'behind', { scope: 'a', delay: HOUR })
    await insert(store, 'alone', { scope: 'b', delay: DAY })
    await insert(store, 'due', { scope: 'a' })
    exec('update hono_worker_workers set deferred = false')
    expect(await store.position((await store.find('due')).latest)).toBe(1)
    const { records, nextAt } = await claimed(store, 9)
    expect([keys(records), nextAt]).toEqual([['due'], soonest.runAt])
    skipTime(DAY)
    expect(keys(await claim(store, 9)).sort()).toEqual(['alone', 'behind'])
  })

  test('a delayed Worker that it has claimed holds a place, and is found again once it is handed back', async () => {
    const { store, exec } = openFile()
    await insert(store, 'theirs', { delay: HOUR })
    skipTime(HOUR + 1)
    exec("update hono_worker_workers set state = 'running'")
    await insert(store, 'ours')
    expect(await claim(store, 9, { caps: { maxRunning: 1 } })).toEqual([])
    exec("update hono_worker_workers set state = 'queued'")
    expect(keys(await claim(store, 9))).toEqual(['theirs', 'ours'])
  })

  test('a Worker that it cancels is no longer counted as waiting, and no longer asks', async () => {
    const { store, exec } = openFile()
    for (const key of 'ab') await suspend(store, await begin(store, key))
    await begin(store, 'holder')
    await claimWrapped(store, await insert(store, 'asker', { kind: 'wrapped' }), { maxRunning: 1 })
    exec("update hono_worker_workers set state = 'cancelled' where key in ('a', 'asker')")
    expect((await store.counts()).find(({ state }) => state === 'queued').waiting).toBe(1)
    expect((await store.places('job')).askers).toEqual([])
  })
})

describe('a rate', () => {
  const caps = { rate: { limit: 2, per: MINUTE } }

  test('holds after the clock is set back, and for no longer than its span', async () => {
    const { store } = openFile()
    await insertMany(store, 'k', 5)
    skipTime(DAY)
    expect(await claim(store, 9, { caps })).toHaveLength(2)
    skipTime(-DAY)
    expect((await store.places('job')).rateFreesIn).toBe(MINUTE)
    expect(await claimed(store, 9, { caps })).toMatchObject({ records: [], blockedBy: 'rate' })
    skipTime(MINUTE)
    expect(await claim(store, 9, { caps })).toHaveLength(2)
  })

  test('that a deploy has shortened applies at once', async () => {
    const { store } = openFile()
    await insertMany(store, 'k', 5)
    await claim(store, 9, { caps: { rate: { limit: 2, per: DAY } } })
    expect(await claimed(store, 9, { caps })).toMatchObject({ records: [], blockedBy: 'rate' })
    skipTime(MINUTE)
    expect(await claim(store, 9, { caps })).toHaveLength(2)
  })

  test('keeps only the starts that count, and in the end none', async () => {
    const { store, database } = openFile()
    const rows = () => valueIn(database, 'select count(*) from hono_worker_starts')
    for (let n = 0; n < 9; n++) {
      await end(store, await begin(store, `k${n}`, {}, caps))
      skipTime(MINUTE * 0.6)
    }
    expect(rows()).toBe(2)
    skipTime(MINUTE)
    await store.tidy({ schedules: [] })
    expect([rows(), valueIn(database, 'select count(*) from hono_worker_queues')]).toEqual([0, 0])
  })
})

test('more Workers than one claim admits become due together, and none is left behind', async () => {
  const { store } = openFile()
  await Promise.all(Array.from({ length: 1200 }, (_, n) => insert(store, `k${n}`, { delay: HOUR })))
  await insert(store, 'last', { scope: 'b', delay: HOUR + 1 })
  skipTime(2 * HOUR)
  const { records, nextAt } = await claimed(store, 9, { caps: { maxRunningPerScope: 1 } })
  expect([keys(records), nextAt <= Date.now()]).toEqual([['k0'], true])
  expect(await claimAll(store, 100)).toHaveLength(1200)
})

test('asking again at once writes nothing, so processes that are refused do not wake each other', async () => {
  const { store, database } = openFile()
  const caps = { maxRunning: 1, rate: { limit: 1, per: HOUR } }
  const now = vi.spyOn(Date, 'now').mockReturnValue(Date.now())
  const sibling = new Database(database)
  try {
    await begin(store, 'holder', {}, caps)
    await insert(store, 'queued')
    const asker = await insert(store, 'asker', { kind: 'wrapped' })
    await claimWrapped(store, asker, caps)
    const before = sibling.pragma('data_version')
    expect([await claimWrapped(store, asker, caps), await claim(store, 9, { caps })]).toEqual([
      'maxRunning',
      [],
    ])
    expect(sibling.pragma('data_version')).toEqual(before)
  } finally {
    sibling.close()
    now.mockRestore()
  }
})

test('each query of the queue goes straight to its rows, and sorts nothing', async () => {
  const prepare = vi.spyOn(Database.prototype, 'prepare')
  const { database } = openFile()
  const queries = prepare.mock.calls
    .map(([source]) => source)
    .filter((one) => /and (not )?deferred/.test(one))
  prepare.mockRestore()
  const plans = inFile(database, (client) =>
    queries.map((query) =>
      client
        .prepare(`explain query plan ${query}`)
        .all(query.match(/\?/g).map(() => 1))
        .map(({ detail }) => detail)
        .filter((detail) => /hono_worker_workers|TEMP/.test(detail) && !detail.includes('rowid=?'))
        .map((detail) => detail.replace(/.*INDEX hono_worker_/, '')),
    ),
  )
  expect(plans.flat()).toEqual([
    'lines (name=?)',
    'lines (name=? AND background=? AND scope>?)',
    'lines (name=? AND background=? AND scope=? AND run_at<?)',
    'deferred (name=?)',
    'lines (name=? AND background=? AND scope=? AND run_at>?)',
    'deferred (name=? AND run_at<?)',
  ])
})
