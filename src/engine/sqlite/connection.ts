// Opens the file, and holds what every operation on it needs.
import { accessSync, constants, existsSync, mkdirSync, realpathSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import type { StoreHost } from '../store.js'
import { Transactions } from './batching.js'
import { type Prepare, preparer } from './commands.js'
import { type Client, codeOf, connect, type Db, isBusy, withDrizzle } from './driver.js'
import { MEMORY } from './location.js'
import { migrate, storedVersion } from './migrations.js'
import { OpenFiles } from './outages.js'
import { ReadCache } from './read-cache.js'

export interface Connection {
  /** Absolute, or `':memory:'`. */
  path: string
  files: OpenFiles | undefined
  client: Client
  db: Db
  prepare: Prepare
  tx: Transactions
  cache: ReadCache
  host: StoreHost
}

/** Opening blocks, as `createWorkers` is synchronous. It waits this long for other processes. */
const OPEN_TIMEOUT = 15_000

const NO_DATABASE = 'it is not a SQLite database'

export function openConnection(given: string, host: StoreHost): Connection {
  const client = openDatabase(given)
  const path = client.memory ? MEMORY : realpathSync(client.name)
  const files = client.memory ? undefined : new OpenFiles(path)
  if (files && !files.complete) {
    client.close()
    throw new Error(
      `hono-worker cannot open ${path}: this process still has its deleted log open. Restart it.`,
    )
  }
  const tx = new Transactions(client, () => files?.check())
  const cache = new ReadCache(client, tx)
  return { path, files, client, db: withDrizzle(client), prepare: preparer(client), tx, cache, host }
}

/** Opens and migrates the database. Nothing is written to a file that is refused. */
function openDatabase(path: string): Client {
  let client: Client | undefined
  try {
    if (path !== MEMORY) {
      mkdirSync(dirname(path), { recursive: true })
      // SQLite would open a file that it cannot write, and fail only later.
      for (const place of [dirname(path), path]) if (existsSync(place)) accessSync(place, constants.W_OK)
      // SQLite takes a file of one byte for an empty database, and overwrites it.
      if (statSync(path, { throwIfNoEntry: false })?.size === 1) throw new Error(NO_DATABASE)
    }
    client = connect(path)
    setUp(client)
    return client
  } catch (cause) {
    client?.close()
    const reason = codeOf(cause) === 'SQLITE_NOTADB' ? NO_DATABASE : (cause as Error).message
    throw new Error(`hono-worker cannot open ${path}: ${reason}`, { cause })
  }
}

/** Processes that start together race to switch to WAL, and `busy_timeout` does not cover that. */
function setUp(client: Client): void {
  const deadline = performance.now() + OPEN_TIMEOUT
  for (;;) {
    try {
      storedVersion(client)
      // This can be set only while the file is empty. It lets `remove.ts` give free pages back.
      if (client.pragma('page_count', { simple: true }) === 0) client.pragma('auto_vacuum = INCREMENTAL')
      client.pragma('journal_mode = WAL')
      client.pragma('synchronous = NORMAL')
      client.pragma('foreign_keys = ON')
      migrate(client)
      // A read opens the log and its index.
      storedVersion(client)
      return
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw error
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2 + Math.random() * 20)
    }
  }
}
