import { EventEmitter } from 'node:events'
import { Redis } from 'ioredis'
import {
  figure,
  heading,
  interleaved,
  line,
  pluck,
  printAll,
  printRatio,
  spread,
} from '../support/figures.js'
import { next } from '../support/jobs.js'
import { engines, sized } from '../support/options.js'
import { QUEUES } from '../support/queues.js'
import { withScratch } from '../support/scratch.js'

const JOBS = sized(10_000, 1000)

/** hono-worker's default. BullMQ is given the same, as its own default is 1. */
const CONCURRENCY = 16

/** For each engine: its peers' names, with their kind in `QUEUES` and how many jobs they take at once. */
const PEERS = {
  SQLite: { plainjob: ['plainjob'] },
  Redis: { BullMQ: ['bullmq'] },
  Postgres: {
    'pg-boss, batches of 16': ['pgBoss'],
    'pg-boss, batches of 1,000': ['pgBoss', 1000],
    BullMQ: ['bullmq'],
  },
}

export async function subject(place, kind, concurrency = CONCURRENCY) {
  const events = new EventEmitter()
  let left = 0
  let jobs = 0
  const onStored = () => --left === 0 && events.emit('drained')
  const { addMany } = await QUEUES[kind](place, () => {}, { concurrency, onStored })
  return {
    async rate(count) {
      const inputs = Array.from({ length: count }, () => ++jobs)
      const drained = next(events, 'drained')
      const from = performance.now()
      left = count
      await Promise.all([addMany(inputs), drained])
      return (count * 1000) / (performance.now() - from)
    },
  }
}

async function redisCpu(place) {
  if (!place.startsWith('redis:')) return 0
  const client = new Redis(place)
  const info = await client.info('cpu')
  client.disconnect()
  return [...info.matchAll(/^used_cpu_(?:sys|user):(.*)/gm)].reduce(
    (sum, [, seconds]) => sum + seconds * 1000,
    0,
  )
}

/** Each sample has a new process and new storage, warmed up with a fifth as many jobs. */
const sample = (storage, queue) =>
  withScratch(async (scratch) => {
    const place = await scratch[storage]()
    const call = await scratch.subject(import.meta.url, place, ...queue)
    await call('rate', JOBS / 5)
    const before = { node: await call('cpu'), redis: await redisCpu(place) }
    const rate = await call('rate', JOBS)
    const node = (((await call('cpu')) - before.node) * 1000) / JOBS
    return { rate, node, redis: (((await redisCpu(place)) - before.redis) * 1000) / JOBS }
  })

export default async function throughput() {
  for (const [engine, storage] of engines) {
    heading(
      `Empty jobs a second on ${engine}: ${figure(JOBS)} started at once, until the last outcome is stored`,
    )
    const queues = Object.entries({ 'hono-worker': ['ours'], ...PEERS[engine] })
    const contenders = Object.fromEntries(queues.map(([name, queue]) => [name, () => sample(storage, queue)]))
    // A new Postgres takes seconds to make, and its slowest contender many more to drain.
    const samples = await interleaved(sized(engine === 'Postgres' ? 3 : 7, 1), contenders, { warmUp: 0 })
    const [rates, node, redis] = ['rate', 'node', 'redis'].map((field) => pluck(samples, field))
    printAll(rates, '/s')
    for (const peer of Object.keys(PEERS[engine])) printRatio(rates, 'hono-worker', peer)
    for (const [name] of queues) {
      const inRedis = engine === 'Redis' ? `, ${spread(redis[name], ' µs')} in Redis` : ''
      line(`${name}: CPU for each job`, `${spread(node[name], ' µs')} in Node${inRedis}`)
    }
  }
}
