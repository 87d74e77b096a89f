import { type LatestRuns, sizeOf, type WorkerRecord } from './record.js'

const CAPACITY = 32 * 1024 * 1024

/** What a record weighs in memory beside its input and result. */
const OVERHEAD = 2048

const weigh = (record: WorkerRecord | undefined): number => (record ? sizeOf(record) + OVERHEAD : 0)

/** Reads that a store remembers, in bounded memory. `tag` is for the store, to tell if one still answers. */
export class RecordCache<Tag> {
  readonly #entries = new Map<string, { found: LatestRuns; tag: Tag; weight: number }>()
  #weight = 0

  get(name: string): { found: LatestRuns; tag: Tag } | undefined {
    return this.#entries.get(name)
  }

  /** A read that found nothing, or something very large, is not kept. */
  set(name: string, found: LatestRuns, tag: Tag): void {
    this.delete(name)
    const weight = weigh(found.latest) + (found.lastSuccess === found.latest ? 0 : weigh(found.lastSuccess))
    if (weight === 0 || weight > CAPACITY / 4) return
    // Starting over is cheaper than keeping an order, and a hot entry is back after one read.
    if (this.#weight + weight > CAPACITY) this.clear()
    this.#entries.set(name, { found, tag, weight })
    this.#weight += weight
  }

  delete(name: string): void {
    this.#weight -= this.#entries.get(name)?.weight ?? 0
    this.#entries.delete(name)
  }

  clear(): void {
    this.#entries.clear()
    this.#weight = 0
  }
}
