// The order of claims. Which line goes first is left open, and so is a head start of a few Workers for an older line.
import { describe, expect, test } from 'vitest'
import * as lifecycle from '../../src/engine/lifecycle.js'
import { DAY, ERROR, HOUR, openStore } from '../engine/harness.js'
import { skipTime } from '../support/workers.js'
import {
  begin,
  cancel,
  change,
  claim,
  claimAll,
  claimed,
  end,
  guards,
  insert,
  insertMany,
  keys,
  newRecord,
  suspend,
  twoStores,
} from './bare-store.js'

/** The most Workers that one line may be ahead of another. */
const HEAD_START = 20

const BACKLOG = 3 * HEAD_START

describe('lines', () => {
  test.each([
    ['a scope that sorts first', { scope: 'a' }],
    ['a scope that sorts last', { scope: 'z' }],
    ['the public scope', { scope: '' }],
    ["the same scope's background line", { scope: 'm', background: true }],
  ])('one Worker of %s does not wait for a backlog', async (_, options) => {
    const store = openStore()
    await insertMany(store, 'backlog', BACKLOG, { scope: 'm' })
    await claim(store, 3)
    await insert(store, 'single', options)
    const order = keys(await claimAll(store, 1))
    expect(order).toHaveLength(BACKLOG - 2)
    expect(order).toContain('single')
    expect(order.indexOf('single')).toBeLessThanOrEqual(HEAD_START)
  })

  test.each([1, 7, 100])('take turns, each oldest first, %d at a time in two processes', async (limit) => {
    const { store, other } = twoStores()
    const scopes = ['b', '', 'a']
    const lines = []
    for (const scope of scopes) lines.push(await insertMany(store, `${scope}-`, BACKLOG, { scope }))
    const order = []
    for (let n = 0; n < Math.ceil((3 * BACKLOG) / limit); n++)
      order.push(...(await claim(n % 2 ? store : other, limit)))

    expect(scopes.map((scope) => keys(order.filter((one) => one.scope === scope)))).toEqual(lines.map(keys))
    const served = scopes.map(() => 0)
    for (const { scope } of order) {
      served[scopes.indexOf(scope)]++
      expect(Math.max(...served) - Math.min(...served)).toBeLessThanOrEqual(HEAD_START)
    }
  })

  test('one claim takes from as many lines as it needs', async () => {
    const store = openStore()
    await Promise.all(Array.from({ length: 150 }, (_, n) => insert(store, `k${n}`, { scope: `s${n}` })))
    const sizes = [await claim(store, 100), await claim(store, 100)].map((some) => some.length)
    expect(sizes).toEqual([100, 50])
  })

  test('a line goes on after its first Workers are cancelled or deleted', async () => {
    const store = openStore()
    const line = await insertMany(store, 'k', BACKLOG, { scope: 'a' })
    for (const [n, record] of line.slice(0, -2).entries())
      await (n % 2 ? cancel(store, record) : store.remove({ key: record.key }))
    expect(keys(await claim(store, 9))).toEqual(keys(line.slice(-2)))
  })

  test('a Worker that is not due holds up no line, and then joins its own', async () => {
    const store = openStore()
    const soonest = await insert(store, 'a later', { scope: 'a', delay: HOUR })
    await insert(store, 'b later', { scope: 'b', delay: DAY })
    await insert(store, 'a now', { scope: 'a' })
    const { records, nextAt } = await claimed(store, 9)
    expect([keys(records), nextAt]).toEqual([['a now'], soonest.runAt])

    await end(store, records[0], { type: 'retry', error: ERROR, delay: 2 * HOUR })
    skipTime(2 * HOUR)
    expect(keys(await claim(store, 9))).toEqual(['a later', 'a now'])
  })

  test('a suspect that may not be taken holds up neither its line nor another', async () => {
    const store = openStore()
    for (const scope of 'ab') await insert(store, `suspect ${scope}`, { scope })
    for (const record of await claim(store, 2))
      await change(store, record, { ...lifecycle.recovered(record, Date.now()), recoveries: 2 })
    for (const scope of 'ac') await insert(store, scope, { scope })
    expect(keys(await claim(store, 9, { suspect: false })).sort()).toEqual(['a', 'c'])
    const suspects = [await claim(store, 9), await claim(store, 9)]
    expect(suspects.map(keys).sort()).toEqual([['suspect a'], ['suspect b']])
  })
})

describe('background Workers', () => {
  test('a claim takes no more of them than it may, and fills up with others', async () => {
    const store = openStore()
    await insertMany(store, 'back', BACKLOG, { background: true })
    await insertMany(store, 'fore', 5)
    const kinds = async (limit, background) =>
      (await claim(store, limit, { background })).map((one) => one.background).sort()
    expect(await kinds(2, 0)).toEqual([false, false])
    expect(await kinds(9, 2)).toEqual([false, false, false, true, true])
    expect(await kinds(9, 0)).toEqual([])
    expect(await claim(store, 100)).toHaveLength(BACKLOG - 2)
  })

  test('no line of them starves while every other claim may take none', async () => {
    const store = openStore()
    await insertMany(store, 'fore', 2 * BACKLOG + 20)
    for (const scope of 'ab') await insertMany(store, scope, BACKLOG, { scope, background: true })
    const served = new Set()
    for (let n = 0; n < 2 * BACKLOG + 20 && served.size < 3; n++)
      served.add((await claim(store, 1, { background: n % 2 }))[0].scope)
    expect([...served].sort()).toEqual(['', 'a', 'b'])
  })

  test('one that somebody comes to wait for changes its line, and other processes are told', async () => {
    const { store, other, told, forget } = twoStores()
    const line = await insertMany(store, 'k', BACKLOG, { background: true })
    expect(await claim(store, 9, { background: 0 })).toEqual([])
    forget()
    for (const record of [line.at(-1), line[0]]) await change(other, record, { background: false })
    await expect.poll(told).toBe(true)
    expect(keys(await claim(store, 9, { background: 0 })).sort()).toEqual(keys([line[0], line.at(-1)]))
    expect(keys(await claimAll(store, 7))).toEqual(keys(line.slice(1, -1)))
  })

  test('one that is wanted while it runs comes back in the foreground', async () => {
    const store = openStore()
    await insert(store, 'a', { background: true })
    const [attempt] = await claim(store)
    await change(store, attempt, { background: false })
    expect(await end(store, attempt, { type: 'released' })).toMatchObject({ background: false })
    expect(await claim(store, 1, { background: 0 })).toMatchObject([{ key: 'a', background: false }])
  })
})

test.each(['defined', 'wrapped'])(
  "a %s Worker's position is its rank, and as many of each other line",
  async (kind) => {
    const store = openStore()
    const long = await insertMany(store, 'long', 30, { kind, scope: 'm' })
    const short = await insertMany(store, 'short', 3, { kind, scope: 'a' })
    const background = await insertMany(store, 'back', 2, { kind, scope: 'm', background: true })
    await insert(store, 'later', { kind, scope: 'z', delay: HOUR })
    const asked = [long[0], long[1], long[29], short[0], short[2], background[1]]
    expect(await Promise.all(asked.map((record) => store.position(record)))).toEqual([3, 6, 35, 3, 8, 6])
  },
)

describe.each(['defined', 'wrapped'])('limits.queued, for a %s job,', (kind) => {
  const add = (store, key, scope, limits = { queued: 2 }) =>
    store.insert(newRecord(key, { kind, scope }), guards({}, limits))
  const REFUSED = { refused: 'queued' }

  test('spares a scope that has nothing queued, and the other limits do not', async () => {
    const store = openStore()
    await insertMany(store, 'k', 2, { kind, scope: 'a' })
    expect(await add(store, 'a', 'a')).toEqual(REFUSED)
    for (const scope of ['b', ''])
      expect([await add(store, `${scope}1`, scope), await add(store, `${scope}2`, scope)]).toEqual([
        true,
        REFUSED,
      ])
    await cancel(store, (await store.find('b1')).latest)
    expect(await add(store, 'b2', 'b')).toBe(true)
    expect(await add(store, 'c', 'c', { queued: 2, stored: 2 })).toEqual({ refused: 'stored' })
  })

  test("counts a scope's delayed and background Workers as queued, but no running or waiting one", async () => {
    const store = openStore()
    await begin(store, 'running', { kind, scope: 'd' })
    await suspend(store, await begin(store, 'waiting', { kind, scope: 'e' }))
    await insertMany(store, 'k', 2, { kind, scope: 'a' })
    await insert(store, 'delayed', { kind, scope: 'b', delay: HOUR })
    await insert(store, 'background', { kind, scope: 'c', background: true })
    const answers = []
    for (const scope of 'bcde') answers.push(await add(store, scope, scope))
    expect(answers).toEqual([REFUSED, REFUSED, true, true])
  })
})
