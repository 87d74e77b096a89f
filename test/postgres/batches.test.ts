// What the writes of one turn share, and what they lock.
import { expect, test } from 'vitest'
import { HOUR, openStore } from '../engine/harness.js'
import { begin, claim, claimWrapped, end, insert, keys } from '../store/bare-store.js'
import { appPool, ownPostgres, postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'

test('a capped claim takes the place that an outcome of its turn frees, in the same commit', async () => {
  const place = postgresPlace()
  const store = openStore(place)
  const caps = { maxRunning: 1 }
  const running = await begin(store, 'a', {}, caps)
  await insert(store, 'b')
  const [, claimed] = await Promise.all([end(store, running), claim(store, 9, { caps })])
  expect(keys(claimed)).toEqual(['b'])
  expect(await queryAt(place.url, `select distinct xmin::text from ${place.schema}.workers`)).toHaveLength(1)
})

test('two batches that ask for places under two jobs, in opposite orders, do not deadlock', async () => {
  // Postgres would end a deadlock, and the batch would be sent again with no other sign.
  const { url } = await ownPostgres({ deadlock_timeout: '1h' })
  const place = { url, schema: 'ours' }
  const [one, other] = [openStore(place), openStore(place, 'other')]
  const queued = (names) =>
    Promise.all(names.map((name) => insert(one, `${name} of ${names}`, { name, kind: 'wrapped' })))
  const ask = (store, records) =>
    records.map((record) => claimWrapped(store, record, { rate: { limit: 9, per: HOUR } }))
  const [first, second] = [await queued(['x', 'y']), await queued(['y', 'x'])]

  // Each batch stops once it has its first place, when it comes to count that against the rate.
  const gate = await appPool(url).connect()
  await gate.query('begin; lock table ours.begun in share mode')
  const asking = Promise.all([...ask(one, first), ...ask(other, second)])
  await expect.poll(() => queryAt(url, 'select from pg_locks where not granted')).toHaveLength(2)
  gate.release(true)
  expect((await asking).map(({ state }) => state)).toEqual(Array(4).fill('running'))
})
