import { DEFAULT_SCHEMA, SCHEMA_RULE } from './engine/postgres/migrations.js'
import { postgresEngine } from './engine/postgres/store.js'
import { checkOptions, flag, object, rule } from './support/check-options.js'
import type { Engine } from './workers.js'

interface SharedOptions {
  /** A way round a pooler, for the one connection that listens for news. Without it, a process behind a pooler polls. */
  directUrl?: string
  /** Holds all our tables. Apps with different schemas share nothing. Default: `hono_worker`. */
  schema?: string
  /** With false, the schema is only checked, and `npx hono-worker sql` prints what makes it. Default: true. */
  migrate?: boolean
}

interface UrlOptions extends SharedOptions {
  /** `postgres://user:password@host:5432/database`, with `?sslmode=verify-full` for TLS. A process opens up to five connections. */
  url: string
  pool?: undefined
}

interface PoolOptions extends SharedOptions {
  /** In place of `url`: the app's own `Pool` of pg, which is never closed or changed. A process opens one more connection. */
  pool: { connect(): Promise<unknown>; readonly totalCount: number }
  url?: undefined
}

export type PostgresOptions = UrlOptions | PoolOptions

// A failed rule quotes the value, which may hold a password, so postgres/driver.ts checks these options.
const checkedLater = rule('anything', () => true)

const RULES = {
  url: checkedLater,
  pool: checkedLater,
  directUrl: checkedLater,
  schema: SCHEMA_RULE,
  migrate: flag,
}

/**
 * The engine for an app that has Postgres: Workers live in a schema of its database, and a start can join its transactions.
 * It needs the package `pg`.
 *
 * @example
 * const workers = createWorkers({ engine: postgres({ url: 'postgres://app@db.internal/shop' }) })
 */
export function postgres(options: PostgresOptions): Engine {
  if (!object.accepts(options) || options instanceof URL || 'totalCount' in options) {
    throw new TypeError(
      'postgres(): options must be an object, as in postgres({ url }) or postgres({ pool })',
    )
  }
  const { schema = DEFAULT_SCHEMA, migrate = true, ...place } = checkOptions('postgres()', options, RULES)
  return postgresEngine(place, { schema, migrate })
}
