import { EventEmitter, once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { heading, interleaved, median, printAll, printRatio } from '../support/figures.js'
import { engines, sized } from '../support/options.js'
import { QUEUES } from '../support/queues.js'

const PEERS = {
  SQLite: ['plainjob, polling every 10 ms', 'plainjob'],
  Redis: ['BullMQ', 'bullmq'],
  Postgres: ['BullMQ, Postgres', 'bullmq'],
}

export async function subject(kind, place) {
  const events = new EventEmitter()
  const { add } = await QUEUES[kind](place, () => events.emit('began', performance.now()), {
    concurrency: 16,
  })
  let jobs = 0
  return {
    async sample() {
      const times = []
      while (times.length < 30) {
        await sleep(10 + Math.random() * 10)
        const began = once(events, 'began')
        const from = performance.now()
        await add(++jobs)
        times.push((await began)[0] - from)
      }
      return median(times)
    },
  }
}

export default async function start(scratch) {
  heading("From a start to the job's first line, when idle")
  const contenders = {}
  for (const [engine, storage] of engines) {
    const server = storage === 'file' ? undefined : await scratch[storage]()
    for (const [name, kind] of [[`hono-worker, ${engine}`, 'ours'], PEERS[engine]]) {
      const call = await scratch.subject(import.meta.url, kind, server ?? scratch.file())
      contenders[name] = () => call('sample')
    }
  }
  const samples = await interleaved(sized(7, 1), contenders)
  printAll(samples, ' ms')
  for (const [engine] of engines) {
    const peer = engine === 'SQLite' && samples.BullMQ ? 'BullMQ' : PEERS[engine][0]
    printRatio(samples, `hono-worker, ${engine}`, peer)
  }
}
