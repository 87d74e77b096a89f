import { expect, onTestFinished, test, vi } from 'vitest'
import { Counts } from '../../src/engine/sqlite/counts.js'
import { newPlace, openStore } from '../engine/harness.js'
import { insert } from '../store/bare-store.js'
import { inFile } from '../support/sqlite.js'

test('a list has a Worker whose state another process changes while the list is being read', async () => {
  const place = newPlace()
  const store = openStore(place)
  const { id } = await insert(store, 'only')
  const { all } = Counts.prototype
  const spy = vi.spyOn(Counts.prototype, 'all').mockImplementationOnce(function () {
    const counts = all.call(this)
    inFile(place.database, (client) => client.exec("update hono_worker_workers set state = 'running'"))
    return counts
  })
  onTestFinished(() => spy.mockRestore())
  expect((await store.list({ limit: 10 })).records).toMatchObject([{ id, state: 'queued' }])
  expect((await store.get(id)).state).toBe('running')
})
