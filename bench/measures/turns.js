import { EventEmitter } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { figure, heading, line, spread } from '../support/figures.js'
import { inBatches, KINDS, NO_LIMITS, next, now } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const JOB_TIME = 20

export async function subject(place, kind, concurrency, backlog) {
  const events = new EventEmitter()
  const ends = []
  let made = 0
  let begun = 0

  async function run(scope) {
    if (scope !== 'busy') return void events.emit('began', { at: now(), begun })
    begun++
    await filled
    await sleep(JOB_TIME)
    ends.push(now())
  }
  const start = KINDS[kind](await openWorkers(place, { concurrency, limits: NO_LIMITS }), run)
  const topUp = () => inBatches(backlog - (made - begun), () => start(++made, 'busy'))
  const filled = topUp()
  await filled

  return {
    async sample() {
      await topUp()
      await sleep(JOB_TIME * (1 + Math.random()))
      const began = next(events, 'began')
      await start(0, `visitor-${made}`)
      const queued = { at: now(), begun }
      const first = await began
      // If no job ended meanwhile, a slot was free already.
      const freeAt = ends.find((at) => at > queued.at && at < first.at) ?? queued.at
      return { wait: Math.max(first.at - freeAt, 0), ahead: Math.max(first.begun - queued.begun, 0) }
    },
  }
}

export default async function turns() {
  const backlog = sized(10_000, 500)
  heading(
    `One scope's job behind another's ${figure(backlog)} of ${JOB_TIME} ms: from a free slot to its start`,
  )
  for (const [engine, storage] of engines) {
    for (const [kind, slots] of [
      ['defined', 16],
      ['defined', 1],
      ['wrapped', 16],
    ]) {
      await withScratch(async (scratch) => {
        const call = await scratch.subject(import.meta.url, await scratch[storage](), kind, slots, backlog)
        const samples = []
        while (samples.length < sized(21, 5)) samples.push(await call('sample'))
        const waits = samples.map(({ wait }) => wait / JOB_TIME)
        const ahead = samples.map(({ ahead }) => ahead)
        line(
          `${engine}, ${kind}, concurrency ${slots}`,
          `${spread(waits, " jobs' time")}, after ${spread(ahead, ' others')}`,
        )
      })
    }
  }
}
