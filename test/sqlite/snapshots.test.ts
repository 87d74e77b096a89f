import { expect, onTestFinished, test, vi } from 'vitest'
import { newPlace, openStore } from '../engine/harness.js'
import { insert } from '../store/bare-store.js'
import { inFile } from '../support/sqlite.js'

test('a list has a Worker whose state another process changes while the list is being read', async () => {
  const place = newPlace()
  const store = openStore(place)
  const { id } = await insert(store, 'only')
  const statements = inFile(place.database, (client) => Object.getPrototypeOf(client.prepare('select 1')))
  const { all } = statements
  const spy = vi.spyOn(statements, 'all').mockImplementationOnce(function (...values) {
    const firstRead = all.apply(this, values)
    inFile(place.database, (client) => client.exec("update hono_worker_workers set state = 'running'"))
    return firstRead
  })
  onTestFinished(() => spy.mockRestore())
  expect((await store.list({ limit: 10 })).records).toMatchObject([{ id, state: 'queued' }])
  expect((await store.get(id)).state).toBe('running')
})
