import { expect, onTestFinished, test } from 'vitest'
import { Alarms } from '../../src/engine/alarms.js'
import { PendingWork } from '../../src/support/pending-work.js'
import { begin } from '../store/bare-store.js'
import { HOUR, openStore } from './harness.js'

const hourly = (limit) => ({ rate: { limit, per: HOUR } })

/** Alarms over a store in which one attempt has just begun under an hourly rate. */
async function alarmsAfterOneStart() {
  const store = openStore()
  await begin(store, 'a', {}, hourly(1))
  const seen = { reads: 0, rung: [] }
  const places = (name) => ++seen.reads && store.places(name)
  const host = { workAvailable: (name) => seen.rung.push(name) }
  const pending = new PendingWork()
  const alarms = new Alarms({ store: { places }, host, pending })
  onTestFinished(() => alarms.stop())
  return { alarms, seen, pending }
}

test('refusals by a rate share one read of it, until the alarm has rung', async () => {
  const { alarms, seen, pending } = await alarmsAfterOneStart()
  for (let n = 0; n < 3; n++) alarms.afterRefusal('rate', 'job', hourly(1))
  await pending.ended()
  expect(seen).toEqual({ reads: 1, rung: [] })
  alarms.at(Date.now(), 'job')
  await expect.poll(() => seen.rung).toEqual(['job'])
  alarms.afterRefusal('rate', 'job', hourly(1))
  await pending.ended()
  expect(seen.reads).toBe(2)
})

test('room that comes between a refusal and the read of the rate is not left unused', async () => {
  const { alarms, seen } = await alarmsAfterOneStart()
  alarms.afterRefusal('rate', 'job', hourly(2))
  await expect.poll(() => seen.rung).toEqual(['job'])
})

test('after a deploy has shortened `per`, the alarm goes by the new one', async () => {
  const { alarms, seen } = await alarmsAfterOneStart()
  alarms.afterRefusal('rate', 'job', { rate: { limit: 1, per: 20 } })
  await expect.poll(() => seen.rung).toEqual(['job'])
})
