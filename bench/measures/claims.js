import { SLOTS, timedClaim } from '../support/claims.js'
import { figure, heading, interleaved, median, printAll, printRatio } from '../support/figures.js'
import { inBatches, NO_LIMITS } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, silent } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const SHORT = 100
const caps = { maxRunningPerScope: 1 }

/** Each fills a queue, and gives a function that times one claim and leaves the queue as long as it was. */
const QUEUES = {
  async fullScope(size, start, claim) {
    await inBatches(size + 1, () => start('full'))
    // This attempt never ends, so the scope stays full.
    await claim(1)
    return async () => {
      await start('other')
      const { time, finish } = await claim(1)
      await finish()
      return time
    }
  },

  async manyScopes(size, start, claim) {
    const scopes = new Map()
    const add = async (scope) => scopes.set((await start(scope)).id, scope)
    await inBatches(size, add)
    return async () => {
      const { attempts, time, finish } = await claim(SLOTS)
      await finish()
      await Promise.all(attempts.map(({ id }) => add(scopes.get(id))))
      return time
    }
  },
}

export async function subject(place, queue, size) {
  const workers = await openWorkers(place, { run: false, logger: silent, limits: NO_LIMITS })
  const job = workers.define('job', () => {}, caps)
  let made = 0
  const timeOne = await QUEUES[queue](
    size,
    (scope) => job.start(++made, { scope }),
    (expected) => timedClaim(workers, 'job', { expected, caps }),
  )
  return {
    async sample() {
      const times = []
      while (times.length < 20) times.push(await timeOne())
      return median(times)
    },
  }
}

export default async function claims() {
  for (const [engine, storage] of engines) {
    for (const [title, queue, long] of [
      [
        'A claim of one Worker, by the number queued for another scope that is full',
        'fullScope',
        sized(100_000, 5000),
      ],
      [
        `A claim of ${SLOTS} Workers, by the number of scopes with one queued`,
        'manyScopes',
        sized(10_000, 2000),
      ],
    ]) {
      heading(`${title}, on ${engine}`)
      await withScratch(async (scratch) => {
        const contenders = {}
        for (const size of [SHORT, long]) {
          const call = await scratch.subject(import.meta.url, await scratch[storage](), queue, size)
          contenders[figure(size)] = () => call('sample')
        }
        const samples = await interleaved(sized(9, 3), contenders, { warmUp: 2 })
        printAll(samples, ' µs')
        printRatio(samples, figure(long), figure(SHORT))
      })
    }
  }
}
