// Loads better-sqlite3, and puts drizzle on top of it.
import type Sqlite from 'better-sqlite3'
import { BetterSQLiteSession } from 'drizzle-orm/better-sqlite3/session'
import { BaseSQLiteDatabase, SQLiteSyncDialect } from 'drizzle-orm/sqlite-core'
import { lateRequire } from '../../support/late-require.js'

export type Client = Sqlite.Database
export type Db = BaseSQLiteDatabase<'sync', Sqlite.RunResult>

export const codeOf = (error: unknown): string => String((error as { code?: unknown } | undefined)?.code)

export const isBusy = (error: unknown): boolean => /^SQLITE_(BUSY|LOCKED|PROTOCOL)/.test(codeOf(error))

/** better-sqlite3 13 installs on Node 20 with a mere warning, and then takes the process down. */
export function checkDriver(driverVersion: string, nodeVersion: string): void {
  if (Number.parseInt(driverVersion, 10) < 13 || Number.parseInt(nodeVersion, 10) >= 22) return
  throw new Error(
    `better-sqlite3 ${driverVersion} crashes on Node ${nodeVersion}. ` +
      'Run "npm install better-sqlite3@12", or move to Node 22 or later.',
  )
}

/** pnpm, and npm with `--ignore-scripts`, install the driver without running the script that builds it. */
const DRIVER_NOT_BUILT = /Could not locate the bindings file|better_sqlite3\.node|NODE_MODULE_VERSION/

const BUILD_THE_DRIVER =
  'better-sqlite3 has not been built for this version of Node. With pnpm, run "pnpm approve-builds" and ' +
  'choose better-sqlite3, or "pnpm rebuild better-sqlite3" if it is approved. With npm, run "npm rebuild better-sqlite3".'

let Driver: typeof Sqlite | undefined

/** A connection that never waits for a lock: waiting there would block the event loop. */
export function connect(path: string, options?: Sqlite.Options): Client {
  if (!Driver) {
    const require = lateRequire()
    checkDriver(require('better-sqlite3/package.json').version, process.versions.node)
    Driver = require('better-sqlite3') as typeof Sqlite
  }
  try {
    return new Driver(path, { timeout: 0, ...options })
  } catch (cause) {
    throw DRIVER_NOT_BUILT.test((cause as Error).message) ? new Error(BUILD_THE_DRIVER, { cause }) : cause
  }
}

/** drizzle's own `drizzle()` would load better-sqlite3 on import, even for an app on Redis. */
export function withDrizzle(client: Client): Db {
  const dialect = new SQLiteSyncDialect()
  return new BaseSQLiteDatabase(
    'sync',
    dialect,
    new BetterSQLiteSession(client, dialect, undefined),
    undefined,
  )
}
