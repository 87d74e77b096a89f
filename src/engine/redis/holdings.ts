import * as lifecycle from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Records } from './records.js'
import type { Store } from './store.js'
import type { Ticket, Tickets } from './tickets.js'

/** A token, and what it was taken for. A wrapped Worker has a lease where a defined one has a ticket. */
export interface Holding extends Ticket {
  kind: WorkerRecord['kind']
}

/** The tokens that this process holds: it keeps them alive, and gives back those that it has no use for. */
export class Holdings {
  readonly #store: Store
  readonly #records: Records
  readonly #tickets: Tickets
  readonly #inUse = new Map<string, Holding>()
  readonly #strays = new Set<Holding>()

  constructor(store: Store, records: Records, tickets: Tickets) {
    this.#store = store
    this.#records = records
    this.#tickets = tickets
  }

  begin({ id, name, kind, token }: WorkerRecord): void {
    if (token) this.#inUse.set(token, { id, name, kind, token })
  }

  /** For a claim that failed, but may have reached Redis: it is undone once Redis can be asked. */
  abandon(holding: Holding): void {
    this.#inUse.delete(holding.token)
    this.#strays.add(holding)
  }

  /** Lets go of a token, given the Worker as it now is. Never rejects. */
  async end(holding: Holding, record: WorkerRecord | undefined): Promise<void> {
    this.#inUse.delete(holding.token)
    if (holding.kind === 'wrapped') return
    try {
      await this.#tickets.giveBack(holding, record)
      if (record?.state === 'queued') this.#tickets.advertise(holding)
    } catch {
      this.#strays.add(holding)
    }
  }

  async renew(): Promise<void> {
    const held = [...this.#inUse.values()]
    if (held.length === 0) return
    const byJob = new Map<string, Holding[]>()
    for (const holding of held.filter(({ kind }) => kind === 'defined')) {
      if (!byJob.get(holding.name)?.push(holding)) byJob.set(holding.name, [holding])
    }
    const [lost] = await Promise.all([
      this.#store.run<string[]>('renew', [
        this.#store.lease,
        ...held.flatMap(({ id, token }) => [id, token]),
      ]),
      ...[...byJob].map(([name, tickets]) => this.#tickets.extend(name, tickets)),
    ])
    for (const token of lost) {
      const holding = this.#inUse.get(token)
      if (!holding) continue
      this.abandon(holding)
      this.#store.host.changed(holding.id)
    }
  }

  async returnStrays(): Promise<void> {
    const release = (record: WorkerRecord): lifecycle.Patch =>
      lifecycle.settled(record, { type: 'released' }, Date.now())
    await Promise.all([...this.#strays].map((holding) => this.#surrender(holding, release)))
  }

  /** Attempts whose outcome could not be saved go back to the queue. */
  async close(): Promise<void> {
    const recover = (record: WorkerRecord): lifecycle.Patch => lifecycle.recovered(record, Date.now())
    await Promise.all([...this.#inUse.values()].map((holding) => this.#surrender(holding, recover)))
    await this.returnStrays()
  }

  async #surrender(holding: Holding, patch: (record: WorkerRecord) => lifecycle.Patch): Promise<void> {
    const { id, token } = holding
    const record = await this.#records.get(id)
    const moved =
      record?.token === token && (await this.#records.advance(record, patch(record), { expect: { token } }))
    this.#strays.delete(holding)
    const ended = this.end(holding, moved || record)
    if (moved) this.#store.host.moved(moved)
    await ended
  }
}
