import { EventEmitter } from 'node:events'
import { figure, heading, interleaved, printAll, printRatio } from '../support/figures.js'
import { NO_LIMITS, next } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

/** `maxRunning` is the process's concurrency, and the rate is never reached. So they cost only their bookkeeping. */
const CAPS = { maxRunning: 16, maxRunningPerScope: 2 }
const RATE = { limit: 100_000, per: 1000 }

const PLANS = {
  'one scope': { scopes: 1, options: {} },
  '100 scopes': { scopes: 100, options: {} },
  'with caps': { scopes: 100, options: CAPS },
  'with caps and a rate': { scopes: 100, options: { ...CAPS, rate: RATE } },
}

export async function subject(place, { scopes, options }) {
  const events = new EventEmitter()
  const workers = await openWorkers(place, { limits: NO_LIMITS })
  const job = workers.define('job', () => {}, options)
  let left = 0
  let made = 0
  workers.on('succeeded', () => --left === 0 && events.emit('drained'))
  return {
    async rate(count) {
      const drained = next(events, 'drained')
      const from = performance.now()
      left = count
      const starts = Array.from({ length: count }, (_, n) => job.start(++made, { scope: n % scopes }))
      await Promise.all([...starts, drained])
      return (count * 1000) / (performance.now() - from)
    },
  }
}

export default async function caps() {
  const jobs = sized(3000, 500)
  for (const [engine, storage] of engines) {
    heading(`Empty jobs a second on ${engine}, ${figure(jobs)} at once, in one scope and over 100`)
    await withScratch(async (scratch) => {
      const contenders = {}
      for (const [name, plan] of Object.entries(PLANS)) {
        const call = await scratch.subject(import.meta.url, await scratch[storage](), plan)
        contenders[name] = () => call('rate', jobs)
      }
      const samples = await interleaved(sized(5, 2), contenders)
      printAll(samples, '/s')
      for (const name of Object.keys(PLANS).slice(1)) printRatio(samples, name, 'one scope')
    })
  }
}
