import { EventEmitter } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { figure, heading, line, percentile, spread } from '../support/figures.js'
import { next, now } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, SHARED } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const WARM_UP = 20

export async function subject(place, run) {
  const events = new EventEmitter()
  const workers = await openWorkers(place, { ...SHARED, run })
  const job = workers.define('job', () => void events.emit('began', now()))
  await workers.list()
  return {
    began: () => next(events, 'began'),
    async start(n) {
      await sleep(20 + Math.random() * 30)
      const from = now()
      await job.start(n)
      return from
    },
  }
}

export default async function pickup() {
  heading("From a start to the job's first line in another process, when idle")
  for (const [engine, storage] of engines) {
    await withScratch(async (scratch) => {
      const place = await scratch[storage]()
      const runner = await scratch.subject(import.meta.url, place, true)
      const web = await scratch.subject(import.meta.url, place, false)
      const all = []
      while (all.length < WARM_UP + sized(100, 20)) {
        const [began, from] = await Promise.all([runner('began'), web('start', all.length)])
        all.push(began - from)
      }
      const times = all.slice(WARM_UP)
      line(engine, `${spread(times, ' ms')}, and ${figure(percentile(times, 95))} ms at the 95th percentile`)
    })
  }
}
