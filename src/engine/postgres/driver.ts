// Loads pg, and turns the `url` or the `pool` into the connections that a store needs.
import type { Client, ClientConfig, Pool } from 'pg'
import { loadDriver } from '../servers.js'

/** With the one for heartbeats and news, a process has five connections at most. */
const POOL_SIZE = 4
const CONNECT_TIMEOUT = 5000

const ADVICE = 'hono-worker/postgres needs the package pg. Run: npm install pg'

export interface Place {
  url?: string
  pool?: object
  directUrl?: string
}

export interface Driver {
  pool: Pool
  hasDirectUrl: boolean
  /** A connection outside the pool, not yet open. With `direct`, it goes to `directUrl` if there is one. */
  newClient(direct: boolean): Client
  /** Leaves the app's own pool alone. */
  close(): void
}

/** No message quotes a value, as that may hold a password. */
function checkPlace({ url, pool, directUrl }: Place): void {
  const refuse = (fault: string): never => {
    throw new TypeError(`postgres(): ${fault}`)
  }
  if (url === undefined && pool === undefined) refuse('give "url" or "pool". Both are undefined')
  if (url !== undefined && pool !== undefined) refuse('give "url" or "pool", and not both')
  for (const [name, value] of Object.entries({ url, directUrl })) {
    if (value !== undefined && (typeof value !== 'string' || !/^postgres(ql)?:\/\//.test(value)))
      refuse(`option "${name}" must be a string like postgres://user:password@host:5432/database`)
  }
  if (pool !== undefined && (typeof Object(pool).Client !== 'function' || !Object(pool).options))
    refuse('option "pool" must be a Pool of the package pg. With another driver, give "url"')
}

/** Checks the options at once, and gives the function that each store calls. */
export function driverFor(place: Place): () => Driver {
  checkPlace(place)
  const { url, directUrl } = place
  const pg = place.pool ? undefined : loadDriver<typeof import('pg')>('pg', ADVICE)
  const ours = { fallback_application_name: 'hono-worker', keepAlive: true }
  const ignore = (): void => {}

  return () => {
    const timeouts = { connectionTimeoutMillis: 6 * CONNECT_TIMEOUT, allowExitOnIdle: true }
    const own = pg && new pg.Pool({ ...ours, ...timeouts, connectionString: url, max: POOL_SIZE })
    // An idle connection that breaks is dropped from the pool, and the next call makes a new one.
    own?.on('error', ignore)
    const pool = (own ?? place.pool) as Pool & { Client: new (config: ClientConfig) => Client }
    return {
      pool,
      hasDirectUrl: directUrl !== undefined,
      newClient(direct) {
        // The pool hides its password from a spread.
        const config = { ...pool.options, ...ours, password: pool.options.password }
        config.connectionTimeoutMillis = CONNECT_TIMEOUT
        if (direct && directUrl) config.connectionString = directUrl
        return new pool.Client(config).on('error', ignore)
      },
      close: () => void own?.end().catch(ignore),
    }
  }
}
