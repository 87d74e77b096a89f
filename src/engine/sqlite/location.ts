// Where the files go, and whether it is safe to have them there.
import { existsSync, realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import { restartsOnNewFiles } from '../../support/dev-server.js'
import { lateRequire } from '../../support/late-require.js'
import type { Logger } from '../../support/logger.js'
import type { Client } from './driver.js'

export const MEMORY = ':memory:'

const DEFAULT_DATABASE = '.data/workers.db'

/** No dev server watches this. */
const UNWATCHED = 'node_modules/.cache/hono-worker'

/** With `run: false` a separate runner has to find the same file, so it stays where that looks for it. */
export const defaultDatabase = (run = true): string =>
  run && !existsSync(DEFAULT_DATABASE) && restartsOnNewFiles() ? `${UNWATCHED}/workers.db` : DEFAULT_DATABASE

/** Each start makes a lock file, so a dev server that restarts for each new file would never settle. */
export const lockFolder = (database: string): string =>
  restartsOnNewFiles() ? resolve(UNWATCHED, 'runners') : `${realpathSync(database)}-runners`

/** Whether the file is also the app's own database. */
export const hasOtherTables = (client: Client): boolean =>
  client
    .prepare(
      `select 1 from sqlite_master where type = 'table' and name not glob 'hono_worker_*' and name not glob 'sqlite_*'`,
    )
    .get() !== undefined

/** The SQLite libraries that this process has loaded, apart from the better-sqlite3 that we use. */
function otherLibraries(): string[] {
  const addons = Object.keys(lateRequire().cache ?? {}).filter((file) =>
    /(sqlite|libsql|turso).*\.node$/i.test(file),
  )
  const ours = lateRequire()
    .resolve('better-sqlite3/package.json')
    .replace(/package\.json$/, '')
  const builtIn = (process as { moduleLoadList?: string[] }).moduleLoadList?.includes('NativeModule sqlite')
  return [
    ...addons.filter((file) => !file.startsWith(ours)),
    ...(builtIn ? ['node:sqlite'] : []),
    // These runtimes do not say whether their own SQLite is in use.
    ...(process.versions.bun ? ['bun:sqlite, if the app uses it'] : []),
    ...(process.versions.deno ? ['node:sqlite, if the app uses it'] : []),
  ]
}

/**
 * Two copies of SQLite in one process do not see each other's locks, and corrupt a file that both have open.
 * Gives whether it warned.
 */
export function warnIfSharedUnsafely(client: Client, logger: Logger): boolean {
  const libraries = hasOtherTables(client) ? otherLibraries() : []
  if (libraries.length === 0) return false
  const message =
    "The database holds the app's own tables, and this process has another SQLite library. If that opens " +
    'the same file, the two will corrupt it. Give hono-worker a file of its own'
  logger.warn({ database: client.name, libraries }, message)
  return true
}
