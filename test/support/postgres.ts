import { randomUUID } from 'node:crypto'
import { postgres } from 'hono-worker/postgres'
import pg from 'pg'
import { inject, onTestFinished } from 'vitest'
import { engineOn } from '../../src/engine/engine.js'
import { NO_FSYNC, pgbouncerServer, postgresServer } from './postgres-server.js'

/** Options for `postgres()` that lead to an empty schema on the project's server. Nothing, in other projects. */
export function postgresPlace() {
  const url = inject('postgresUrl')
  return url && { url, schema: `test_${randomUUID().replaceAll('-', '')}` }
}

/** A connection keeps the plans of every schema that it has seen, and each new schema then slows it more. */
const SCHEMAS_FOR_EACH_POOL = 6

let shared

/** A new connection costs Postgres more than most tests do, so those on the project's server share a pool. */
function pooled({ url, ...rest }) {
  if (!url || url !== inject('postgresUrl')) return { url, ...rest }
  if (!shared || (shared.schemas.size === SCHEMAS_FOR_EACH_POOL && !shared.schemas.has(rest.schema))) {
    const options = { connectionString: url, max: 6, idleTimeoutMillis: 2000, allowExitOnIdle: true }
    shared = { pool: new pg.Pool(options).on('error', () => {}), schemas: new Set() }
  }
  shared.schemas.add(rest.schema)
  return { pool: shared.pool, ...rest }
}

/**
 * The engine deletes nothing until the database's clock agrees that it is time. The server's clock cannot be moved,
 * so each heartbeat of this engine says that it shows `Date.now()`, which `skipTime` moves.
 */
export function postgresOnTestClock(place) {
  const factory = postgres(pooled(place))
  return engineOn({
    ...factory,
    openStore(host) {
      const store = factory.openStore(host)
      return { ...store, beat: async (...args) => ({ ...(await store.beat(...args)), now: Date.now() }) }
    },
  })
}

async function started(making) {
  const server = await making
  onTestFinished(server.remove)
  return server.start()
}

/** A server for this test alone, to stop or configure. */
export const ownPostgres = (settings, files) => started(postgresServer({ ...NO_FSYNC, ...settings }, files))

export const pgbouncerFor = (url) => started(pgbouncerServer(new URL(url)))

/** A pool such as an app would have. */
export function appPool(url, options) {
  const pool = new pg.Pool({ connectionString: url, ...options }).on('error', () => {})
  onTestFinished(() => void pool.end().catch(() => {}))
  return pool
}
