import { EventEmitter, once } from 'node:events'
import { heading, interleaved, printAll, printRatio } from '../support/figures.js'
import { QUEUES } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const JOBS = 10_000
const CONCURRENCY = 100

export async function subject(kind, place) {
  const events = new EventEmitter()
  let left = 0
  let jobs = 0
  const onStored = () => --left === 0 && events.emit('drained')
  const { addMany } = await QUEUES[kind](place, () => {}, { concurrency: CONCURRENCY, onStored })
  return {
    async rate(count) {
      const inputs = Array.from({ length: count }, () => ++jobs)
      const drained = once(events, 'drained')
      const from = performance.now()
      left = count
      await Promise.all([addMany(inputs), drained])
      return (count * 1000) / (performance.now() - from)
    },
  }
}

/** Each sample has a new process and new storage, warmed up with a fifth as many jobs. */
const sample = (kind, storage) => () =>
  withScratch(async (scratch) => {
    const call = await scratch.subject(import.meta.url, kind, await scratch[storage]())
    await call('rate', JOBS / 5)
    return call('rate', JOBS)
  })

export default async function throughput() {
  heading('Empty jobs a second: 10,000 started at once, until the last outcome is stored')
  const contenders = {
    'hono-worker, SQLite': sample('ours', 'file'),
    plainjob: sample('plainjob', 'file'),
    'hono-worker, Redis': sample('ours', 'redis'),
    BullMQ: sample('bullmq', 'redis'),
  }
  const samples = await interleaved(7, contenders, { warmUp: 0 })
  printAll(samples, '/s')
  printRatio(samples, 'hono-worker, SQLite', 'plainjob', 'at least 1.2')
  printRatio(samples, 'hono-worker, Redis', 'BullMQ', 'at least 0.6')
}
