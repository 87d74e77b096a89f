import { EventEmitter } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { coreOf } from '../../dist/src/core/core-behind-workers.js'
import {
  figure,
  heading,
  interleaved,
  line,
  median,
  printAll,
  printRatio,
  spread,
} from '../support/figures.js'
import { inBatches, NO_LIMITS, next, now } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, SHARED } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const PATIENCE = 300_000

export async function subject(place, concurrency) {
  const events = new EventEmitter()
  const workers = await openWorkers(place, { ...SHARED, concurrency, limits: NO_LIMITS })
  const job = workers.define('job', async (_, job) => {
    events.emit('began', now())
    await job.waitFor('answer')
    events.emit('resumed', now())
  })
  await workers.list()

  async function timeUntil(event, act) {
    await sleep(20 + Math.random() * 10)
    const happened = next(events, event)
    const from = now()
    const answer = await act()
    return { answer, time: (await happened) - from }
  }

  let made = 0
  return {
    /** Each Worker has a scope of its own. */
    async fill(count) {
      await inBatches(count, (n) => job.start(0, { scope: n }))
      const { queries } = coreOf(workers, 'workers').engine
      const waiting = async () =>
        (await queries.counts()).find(({ state }) => state === 'queued')?.waiting ?? 0
      for (const from = now(); (await waiting()) < count; await sleep(250)) {
        if (now() - from > PATIENCE)
          throw new Error(`Only ${await waiting()} of ${count} Workers are waiting`)
      }
      await workers.close()
    },
    async sample() {
      const starts = []
      const sends = []
      while (sends.length < 10) {
        const { answer, time } = await timeUntil('began', () => job.start(++made))
        starts.push(time)
        sends.push((await timeUntil('resumed', () => workers.send(answer.id, 'answer', made))).time)
      }
      return { start: median(starts), send: median(sends) }
    },
  }
}

/** Both are measured over the same seconds. */
async function printIdleCosts(processes) {
  const period = sized(3000, 1000)
  async function costs(call) {
    const shares = []
    await sleep(period)
    while (shares.length < 5) {
      const before = await call('cpu')
      await sleep(period)
      shares.push((((await call('cpu')) - before) / period) * 100)
    }
    const { rss, heapUsed } = await call('memory')
    return `${spread(shares, '% of a core')}, ${figure(rss / 1e6)} MB resident, ${figure(heapUsed / 1e6)} MB of heap`
  }
  const texts = await Promise.all(Object.values(processes).map(costs))
  for (const [index, name] of Object.keys(processes).entries()) line(name, texts[index])
}

export default async function waiting() {
  for (const [engine, storage] of engines) {
    await withScratch(async (scratch) => {
      const processes = {}
      for (const count of [0, sized(100_000, 2000)]) {
        const place = await scratch[storage]()
        await (await scratch.subject(import.meta.url, place, 100))('fill', count)
        processes[`${figure(count)} waiting`] = await scratch.subject(import.meta.url, place, 16)
      }
      heading(`An idle process on ${engine}, by the number of Workers in waitFor()`)
      await printIdleCosts(processes)

      heading(`From a start to the job's first line, and from a send to its next, on ${engine}`)
      const contenders = Object.entries(processes).map(([name, call]) => [name, () => call('sample')])
      const samples = await interleaved(sized(7, 2), Object.fromEntries(contenders))
      for (const [name, all] of Object.entries(samples)) {
        const [start, send] = [`start, ${name}`, `send, ${name}`]
        const times = { [start]: all.map((one) => one.start), [send]: all.map((one) => one.send) }
        printAll(times, ' ms')
        printRatio(times, send, start)
      }
    })
  }
}
