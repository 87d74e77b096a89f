import { expect, test } from 'vitest'
import { cluster, held } from '../support/processes.js'
import { freeze } from '../support/sqlite.js'

/** Gives a process with one submission running and one queued, and their ids. */
async function busy(site, options) {
  const first = await site.start('a', { concurrency: 1, ...options })
  const ids = []
  for (const key of ['k', 'l'])
    ids.push((await (await fetch(`${first.url}/submitted/${key}`, { method: 'POST' })).json()).id)
  await site.noted({ type: 'waiting' })
  return { first, ids }
}

/** No request is needed for that. */
async function bothFail(site, survivor, ids) {
  const errors = () => Promise.all(ids.map(async (id) => (await survivor.workers.get(id)).error?.name))
  await expect.poll(errors).toEqual(['InterruptedError', 'InterruptedError'])
  for (const key of ['k', 'l']) site.open(key)
  for (const id of ids)
    expect((await held(survivor.url + (await survivor.workers.get(id)).url)).status).toBe(500)
  expect(site.notes({ type: 'began' })).toHaveLength(1)
}

test.each(['a sibling', 'the restarted process'])('after kill -9, %s fails its submissions', async (who) => {
  const site = cluster({ lease: 3_600_000, retries: 3 })
  const sibling = who === 'a sibling' && (await site.start('b'))
  const { first, ids } = await busy(site)
  await first.kill()
  await bothFail(site, sibling || (await site.start('b')), ids)
})

test('a frozen process loses its submissions, and runs neither when it wakes', async () => {
  const site = cluster({ retries: 3 })
  const { first, ids } = await busy(site, { lease: 1000 })
  freeze(first, site.storage)
  await bothFail(site, await site.start('b', { lease: 4000 }), ids)
  first.signal('SIGCONT')
  await bothFail(site, first, ids)
})
