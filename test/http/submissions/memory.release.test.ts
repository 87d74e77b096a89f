import { expect, test } from 'vitest'
import { statusOf } from '../../support/requests.js'
import { json, orderApp } from '../../support/submissions.js'

const body = new Uint8Array(64 * 1024 * 1024)
const large = { method: 'PUT', body, headers: { 'Content-Type': 'video/mp4' } }

test('a request that joins a run counts for as long as it waits', async () => {
  const site = orderApp()
  await site.submit(large)
  const held = { ...large, headers: { ...large.headers, Prefer: 'wait=30' } }
  const joiners = Array.from({ length: 4 }, () => statusOf(site.send(held)))
  expect(await Promise.race(joiners)).toBe(503)
  site.finish()
  await Promise.all(joiners)
})

test('a process holds 256 MiB of bodies, and has the room back however their runs end', async () => {
  const [site, other] = [0, 1].map(() => orderApp({ scope: 'public', concurrency: 1 }))
  const waiting = []
  while (waiting.length < 4) waiting.push(await site.submit(large))
  const refused = await other.send(json(1))
  expect([refused.status, refused.headers.get('Location')]).toEqual([503, null])

  const { workers } = site
  for (const end of [
    () => workers.cancel(waiting[3].id),
    () => workers.reset(waiting[2].id),
    () => workers.close({ timeout: 0 }),
  ]) {
    expect(await statusOf(other.send(json(1)))).toBe(503)
    await end()
    await expect.poll(() => statusOf(other.send(large))).toBe(202)
  }
  other.finish()
  await expect.poll(async () => (await other.workers.list({ state: 'succeeded' })).items.length).toBe(3)
  const third = orderApp({ scope: 'public' })
  for (let count = 0; count < 4; count++) await third.submit(large)
})
