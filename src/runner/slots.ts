/** One job's share of the slots. */
export interface JobSlots {
  readonly limit: number
  used: number
}

/** What an attempt occupies while it works. It gives that up while it waits for another Worker. */
export interface Slot {
  job: JobSlots
  suspect: boolean
  background: boolean
  held: boolean
}

/** Counts running attempts against the process's concurrency and each job's own. */
export class Slots {
  limit: number
  #used = 0
  #suspects = 0
  #background = 0
  readonly #returning = new Map<Slot, () => void>()

  constructor(limit: number) {
    this.limit = limit
  }

  get free(): number {
    return this.limit - this.#used
  }

  get admitsSuspect(): boolean {
    return this.#suspects === 0
  }

  /** Work that nobody waits for leaves a quarter of the slots to other work. */
  get backgroundRoom(): number {
    return Math.ceil(this.limit * (3 / 4)) - this.#background
  }

  room(job: JobSlots): number {
    return Math.min(this.free, job.limit - job.used)
  }

  take(slot: Slot): void {
    this.#count(slot, true)
  }

  release(slot: Slot): void {
    this.#count(slot, false)
    this.#returning.get(slot)?.()
    this.#returning.delete(slot)
  }

  /** Somebody has begun to wait for the attempt. */
  promote(slot: Slot): void {
    if (slot.held && slot.background) this.#background--
    slot.background = false
  }

  /** Resolves once `readmit` has found room, or the slot is released for good. */
  retake(slot: Slot): Promise<void> {
    const earlier = this.#returning.get(slot)
    return new Promise((resolve) => {
      if (slot.held) return resolve()
      this.#returning.set(slot, () => resolve(earlier?.()))
    })
  }

  /** Attempts that are back from waiting go before new ones. */
  readmit(): void {
    for (const [slot, resume] of this.#returning) {
      if (this.free <= 0) return
      if (this.room(slot.job) <= 0 || (slot.background && this.backgroundRoom <= 0)) continue
      this.#returning.delete(slot)
      this.take(slot)
      resume()
    }
  }

  #count(slot: Slot, held: boolean): void {
    if (slot.held === held) return
    const change = held ? 1 : -1
    slot.held = held
    slot.job.used += change
    this.#used += change
    if (slot.suspect) this.#suspects += change
    if (slot.background) this.#background += change
  }
}
