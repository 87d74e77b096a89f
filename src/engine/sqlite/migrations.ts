// drizzle's migrator reads its ledger before it takes the write lock, so processes that start together
// apply a migration twice. This applies the same generated files, under the lock, with a ledger of its own.
import type Sqlite from 'better-sqlite3'
import { migrations } from './migrations.generated.js'

const LEDGER = 'hono_worker_migrations'

/** How many migrations the file has had. Throws if it has had some that this version does not know. */
export function storedVersion(client: Sqlite.Database): number {
  if (!client.prepare('select 1 from sqlite_master where name = ?').get(LEDGER)) return 0
  const version = Number(client.prepare(`select max(version) from ${LEDGER}`).pluck().get())
  if (version <= migrations.length) return version
  throw new Error(
    `it was written by a newer hono-worker (format ${version}; this version reads up to ` +
      `${migrations.length}). Upgrade hono-worker, or choose another file.`,
  )
}

export function migrate(client: Sqlite.Database): void {
  if (storedVersion(client) === migrations.length) return
  const applyMissing = client.transaction(() => {
    client.exec(
      `create table if not exists ${LEDGER} (version integer primary key, applied_at integer not null)`,
    )
    let version = storedVersion(client)
    for (const statements of migrations.slice(version)) {
      for (const statement of statements) client.exec(statement)
      client.prepare(`insert into ${LEDGER} values (?, ?)`).run(++version, Date.now())
    }
  })
  applyMissing.immediate()
}
