// Loads BullMQ, and opens its `Queue` and `Worker` on the engine's connection.
import type { ConnectionOptions, Queue, QueueOptions, Worker } from 'bullmq'
import type { Redis } from 'ioredis'
import { loadDriver } from '../servers.js'

export interface Peers {
  bullmq: typeof import('bullmq')
  ioredis: typeof import('ioredis')
}

interface Shared {
  peers: Peers
  connection: { client: Redis }
}

const ADVICE = 'hono-worker/redis needs BullMQ 6 and ioredis. Run: npm install bullmq@6 ioredis'

export function loadPeers(): Peers {
  const peers: Peers = { bullmq: loadDriver('bullmq', ADVICE), ioredis: loadDriver('ioredis', ADVICE) }
  if (!peers.bullmq.createRedisBackend || !peers.ioredis.Redis) throw new Error(ADVICE)
  return peers
}

const optionsFor = ({ connection }: Shared, prefix: string) => ({
  connection: connection.client as ConnectionOptions,
  prefix,
  // Both would be done once, at a time when Redis may be down, and fail for good.
  skipWaitingForReady: true,
  skipVersionCheck: true,
})

/** The connection reports its own errors. */
const ignore = (): void => {}

export function openQueue(shared: Shared, prefix: string, name: string, more?: Partial<QueueOptions>): Queue {
  const options = { ...optionsFor(shared, prefix), skipMetasUpdate: true, ...more }
  return new shared.peers.bullmq.Queue(name, options).on('error', ignore)
}

/** It has no processor and never blocks, so its backend is made without a second, blocking connection. */
export function openWorker(shared: Shared, prefix: string, name: string, lockDuration: number): Worker {
  const { Worker, createRedisBackend } = shared.peers.bullmq
  const options = { ...optionsFor(shared, prefix), lockDuration, removeOnComplete: { count: 0 } }
  return new Worker(name, null, options, (queue, given) => createRedisBackend(queue, given)).on(
    'error',
    ignore,
  )
}
