import type { Row } from '../../views/dashboard/rows.js'
import type { Engine } from '../engine/engine.js'
import { sizeOf, type WorkerRecord } from '../engine/record.js'
import { oneLine } from './preview.js'

const LINES_KEPT = 2000

/** A page stops reading records after this many bytes. Its next refresh goes on from there. */
const READ_PER_PAGE = 4 * 1024 * 1024

/** Inputs tell the rows of a list apart. One can be read only with its result, so each is read once. */
export class Inputs {
  readonly #engine: Engine
  readonly #lines = new Map<string, string>()

  constructor(engine: Engine) {
    this.#engine = engine
  }

  /** `records` are brief. */
  async rows(records: WorkerRecord[]): Promise<Row[]> {
    if (this.#lines.size > LINES_KEPT) this.#lines.clear()
    let allowance = READ_PER_PAGE
    const rows: Row[] = []
    for (const record of records) {
      const whole = allowance > 0 && !this.#lines.has(record.id) && (await this.#engine.get(record.id))
      if (whole) {
        allowance -= sizeOf(whole)
        this.#lines.set(record.id, oneLine(whole.input))
      }
      rows.push({ record, input: this.#lines.get(record.id) ?? '…' })
    }
    return rows
  }
}
