import { setTimeout as sleep } from 'node:timers/promises'
import { heading, line, spread } from '../support/figures.js'
import { engines } from '../support/options.js'
import { openWorkers } from '../support/queues.js'

const PERIOD = 5000

export async function subject(place) {
  const workers = await openWorkers(place)
  for (const name of ['a', 'b', 'c']) await workers.define(name, () => 1).wait()
}

export default async function idle(scratch) {
  heading('CPU of an idle process with three jobs defined, as a share of one core')
  const lines = await Promise.all(
    engines.map(async ([name, storage]) => {
      const call = await scratch.subject(import.meta.url, await scratch[storage]())
      const shares = []
      await sleep(PERIOD)
      while (shares.length < 5) {
        const before = await call('cpu')
        await sleep(PERIOD)
        shares.push((((await call('cpu')) - before) / PERIOD) * 100)
      }
      return [name, spread(shares, '%')]
    }),
  )
  for (const [name, text] of lines) line(name, text)
}
