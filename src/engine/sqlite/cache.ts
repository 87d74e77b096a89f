import type Sqlite from 'better-sqlite3'
import type { Found } from '../engine.js'
import { sizeOf, type WorkerRecord } from '../record.js'
import type { Client } from './connection.js'
import type { Transactions } from './transactions.js'

const CAPACITY = 32 * 1024 * 1024

/** What a record weighs in memory beside its input and result. */
const OVERHEAD = 2048

type Load = (name: string) => Found

interface Read {
  name: string
  load: Load
  resolve(found: Found): void
  reject(error: unknown): void
}

const weigh = (record: WorkerRecord | undefined): number => (record ? sizeOf(record) + OVERHEAD : 0)

/**
 * Recent reads, by key or id. Never stale: our own writes drop what they touch, and after a read is
 * asked for, and before it is answered, SQLite is asked whether another connection has committed.
 */
export class ReadCache {
  readonly #entries = new Map<string, { found: Found; weight: number; load: Load }>()
  readonly #tx: Transactions
  readonly #dataVersion: Sqlite.Statement<[], number>
  readonly #readAll: (reads: Read[]) => void
  #version: number | undefined
  readonly #asked: Read[] = []
  #weight = 0

  constructor(client: Client, tx: Transactions) {
    this.#tx = tx
    this.#dataVersion = client.prepare<[], number>('pragma data_version').pluck()
    this.#readAll = client.transaction((reads: Read[]) => {
      this.version()
      for (const { name, load, resolve } of reads) resolve(this.#lookUp(name, load))
    })
  }

  /** A number that changes when another connection commits. */
  version(): number | undefined {
    const version = this.#dataVersion.get()
    if (version !== this.#version) this.#clear()
    this.#version = version
    return version
  }

  /** An entry answers only for the `load` that made it, so a key is never mistaken for an id. */
  read(name: string, load: Load): Promise<Found> {
    return new Promise((resolve, reject) => {
      if (this.#asked.push({ name, load, resolve, reject }) === 1) setImmediate(() => this.#answer())
    })
  }

  drop({ id, key }: Pick<WorkerRecord, 'id' | 'key'>): void {
    this.#drop(id)
    this.#drop(key)
  }

  /** Each transaction costs system calls, so the reads of one turn of the event loop share one. */
  #answer(): void {
    const reads = this.#asked.splice(0)
    this.#tx
      .read(() => this.#readAll(reads))
      .catch((error) => {
        for (const { reject } of reads) reject(error)
      })
  }

  #lookUp(name: string, load: Load): Found {
    const hit = this.#entries.get(name)
    if (hit?.load === load) return hit.found
    const found = load(name)
    const weight = weigh(found.latest) + (found.good === found.latest ? 0 : weigh(found.good))
    if (weight === 0 || weight > CAPACITY / 4) return found
    this.#drop(name)
    // Starting over is cheaper than keeping an order, and a hot entry is back after one read.
    if (this.#weight + weight > CAPACITY) this.#clear()
    this.#entries.set(name, { found, weight, load })
    this.#weight += weight
    return found
  }

  #drop(name: string): void {
    this.#weight -= this.#entries.get(name)?.weight ?? 0
    this.#entries.delete(name)
  }

  #clear(): void {
    this.#entries.clear()
    this.#weight = 0
  }
}
