import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { DURABLE, redisServer } from '../../test/support/redis-server.js'
import { LEASE } from './faults.js'

async function prepareRedis() {
  const server = await (await redisServer(DURABLE)).start()
  let up = Promise.resolve()

  /** One at a time. About half keep Redis down for longer than the lease. */
  function strike(_fleet, chance) {
    up = up.then(async () => {
      await server.kill()
      await sleep(chance * 2 * LEASE)
      await server.start()
    })
    return up
  }
  return { place: server.url, faults: { 'Redis restarts': { weight: 1, strike } }, stop: server.remove }
}

/**
 * For each engine, `prepare(folder)` makes empty storage and gives:
 * - `place`: JSON that tells a process where the storage is
 * - `faults`: what can go wrong with the storage itself, in the form of faults.js
 * - `stop()`, if anything was started
 *
 * `connect(place)` turns that JSON into options for `createWorkers`.
 */
export const ENGINES = {
  sqlite: {
    prepare: (folder) => ({ place: join(folder, 'workers.db'), faults: {} }),
    connect: (database) => ({ database }),
  },
  redis: {
    prepare: prepareRedis,
    connect: async (url) => ({ engine: (await import('hono-worker/redis')).redis({ url }) }),
  },
}
