import type Sqlite from 'better-sqlite3'
import type { LatestRuns, WorkerRecord } from '../record.js'
import { RecordCache } from '../record-cache.js'
import type { Transactions } from './batching.js'
import type { Client } from './driver.js'

type Load = (name: string) => LatestRuns

/**
 * Recent reads, by key or id. It is never stale: our own writes drop what they touch, and before a read is answered,
 * SQLite is asked whether another connection has committed. That takes system calls, which hits that arrive together share.
 */
export class ReadCache {
  readonly #entries = new RecordCache<Load>()
  readonly #tx: Transactions
  readonly #dataVersion: Sqlite.Statement<[], number>
  #version: number | undefined

  constructor(client: Client, tx: Transactions) {
    this.#tx = tx
    this.#dataVersion = client.prepare<[], number>('pragma data_version').pluck()
    tx.beforeSharedReads(() => this.version())
  }

  /** A number that changes when another connection commits. */
  version(): number | undefined {
    const version = this.#dataVersion.get()
    if (version !== this.#version) this.#entries.clear()
    this.#version = version
    return version
  }

  /** An entry answers only for the `load` that made it, so a key is never mistaken for an id. */
  read(name: string, load: Load): Promise<LatestRuns> {
    return this.#tx.sharedRead(() => {
      const hit = this.#entries.get(name)
      if (hit?.tag === load) return hit.found
      const found = load(name)
      this.#entries.set(name, found, load)
      return found
    })
  }

  drop({ id, key }: Pick<WorkerRecord, 'id' | 'key'>): void {
    this.#entries.delete(id)
    this.#entries.delete(key)
  }
}
