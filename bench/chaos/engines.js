import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { NO_FSYNC, postgresServer } from '../../test/support/postgres-server.js'
import { DURABLE, redisServer } from '../../test/support/redis-server.js'
import { LEASE } from './faults.js'

/** Starts a server, whose fault is that `end(chance)` stops it for a while. */
async function prepareServer(name, server, end) {
  await server.start()
  let up = Promise.resolve()

  /** One at a time. About half keep the server down for longer than the lease. */
  function strike(_fleet, chance) {
    up = up.then(async () => {
      await end((chance * 1000) % 1)
      await sleep(chance * 2 * LEASE)
      await server.start()
    })
    return up
  }
  return { place: server.url, faults: { [`${name} restarts`]: { weight: 1, strike } }, stop: server.remove }
}

async function prepareRedis() {
  const server = await redisServer(DURABLE)
  return prepareServer('Redis', server, () => server.kill())
}

/** Half of the restarts follow a crash, and half a fast shutdown, which tells each connection first. */
async function preparePostgres() {
  const server = await postgresServer(NO_FSYNC)
  return prepareServer('Postgres', server, (chance) => (chance < 0.5 ? server.kill() : server.stop()))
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
  postgres: {
    prepare: preparePostgres,
    connect: async (url) => ({ engine: (await import('hono-worker/postgres')).postgres({ url }) }),
  },
}
