import { randomUUID } from 'node:crypto'
import { Redis } from 'ioredis'
import { inject, onTestFinished, vi } from 'vitest'
import * as runners from '../../src/engine/redis/runners.js'
import { redisServer } from './redis-server.js'

/** Options for `redis()` that lead to an empty part of the project's server. Nothing, on SQLite. */
export function redisPlace() {
  const url = inject('redisUrl')
  if (url) followTestClock()
  return url && { url, prefix: `test-${randomUUID()}` }
}

/**
 * The engine deletes nothing until Redis's clock agrees that it is time. The shared server's clock cannot be
 * moved, so for the rest of this test each heartbeat says that it shows `Date.now()`, which `skipTime` moves.
 */
export function followTestClock() {
  const { beat } = runners
  if (vi.isMockFunction(beat)) return
  const spy = vi
    .spyOn(runners, 'beat')
    .mockImplementation(async (...args) => ({ ...(await beat(...args)), now: Date.now() }))
  onTestFinished(() => spy.mockRestore())
}

/** A server for this test alone, to stop, freeze or configure. It is not yet started. */
export async function stoppedRedis(settings, mode) {
  const server = await redisServer(settings, mode)
  onTestFinished(server.remove)
  return server
}

export const ownRedis = async (settings, mode) => (await stoppedRedis(settings, mode)).start()

/** A plain client, to look at what the engine has stored. */
export function inspector(url) {
  const client = new Redis(url, { retryStrategy: () => 20 }).on('error', () => {})
  onTestFinished(() => client.disconnect())
  return client
}
