import { randomUUID } from 'node:crypto'
import { hostname } from 'node:os'
import { eq, sql } from 'drizzle-orm'
import { MEMORY } from './connection.js'
import { LifeLocks } from './life-lock.js'
import { runners } from './schema.js'
import type { Store } from './store.js'
import type { Transitions } from './transitions.js'

type Runner = typeof runners.$inferSelect

/** With a beat every sixth of it, a job may block the event loop for 24 s and keep its attempt. */
const DEFAULT_LEASE = 30_000

/** This process's row among the runners, and the recovery of what dead and frozen ones left. */
export class Presence {
  readonly id = randomUUID()
  readonly #store: Store
  readonly #transitions: Transitions
  readonly #schedules: () => string[]
  readonly #locks: LifeLocks | undefined
  readonly #lease: number
  readonly #startedAt = Date.now()
  readonly #all
  readonly #seenAt
  #said = { at: 0, about: '' }
  #awakeSince = 0

  constructor(store: Store, path: string, transitions: Transitions, schedules: () => string[]) {
    this.#store = store
    this.#transitions = transitions
    this.#schedules = schedules
    this.#lease = store.host.lease ?? DEFAULT_LEASE
    this.#all = store.db.select().from(runners).prepare()
    this.#seenAt = store.db
      .select({ seenAt: runners.seenAt })
      .from(runners)
      .where(eq(runners.id, sql.placeholder('id')))
      .prepare()
    this.#locks = path === MEMORY ? undefined : new LifeLocks(path)
    this.#locks?.hold(this.id)
  }

  get beatInterval(): number {
    return this.#lease / 6
  }

  live(): Runner[] {
    const now = Date.now()
    return this.#all.all().filter((runner) => runner.seenAt + runner.lease > now)
  }

  /** Inside a claim's transaction: an attempt must never belong to a runner with no row. */
  assertPresent(): void {
    if (this.#seenAt.get({ id: this.id })) this.keepUp()
    else this.#beat()
  }

  /** Inside an attempt's write. Job code may block as soon as that resolves, before any timer has fired. */
  keepUp(): void {
    if (Date.now() - this.#said.at >= this.beatInterval) this.#beat()
  }

  async check(): Promise<void> {
    const now = Date.now()
    const { tx } = this.#store
    if (now - this.#said.at >= this.beatInterval || this.#said.about !== JSON.stringify(this.#about())) {
      await tx.write(() => this.#beat())
    }
    const inspect = async (runner: Runner): Promise<void> => {
      const dead = this.#locks?.isDead(runner.id) ?? false
      const silent = runner.seenAt + runner.lease < now && now - this.#awakeSince > this.beatInterval
      if (!dead && !silent) return
      await tx.write(() => this.#dismiss(runner, dead))
      if (dead) this.#locks?.discard(runner.id)
    }
    // In one transaction: recovered jobs begin at once, and may take this process down before a second.
    const others = (await tx.read(() => this.#all.all())).filter((runner) => runner.id !== this.id)
    await Promise.all(others.map(inspect))
  }

  discardStrays(): void {
    this.#locks?.discardStrays(this.#all.all().map((runner) => runner.id))
  }

  /** Inside a transaction. Attempts whose outcome could not be saved go back to the queue. */
  leave(): void {
    this.#retire(this.id)
  }

  release(discard: boolean): void {
    this.#locks?.release()
    if (discard) this.#locks?.discard(this.id)
  }

  #about(): Pick<Runner, 'jobs' | 'concurrency' | 'schedules'> {
    return { ...this.#store.host.describe(), schedules: this.#schedules() }
  }

  #beat(): void {
    const { db, tx } = this.#store
    const about = this.#about()
    const at = Date.now()
    const present = db
      .update(runners)
      .set({ ...about, seenAt: at })
      .where(eq(runners.id, this.id))
      .run().changes
    if (!present) {
      // Taken for dead while alive: the lock may be what was lost, as when its file is copied or deleted.
      if (this.#said.at > 0) this.#locks?.hold(this.id)
      const self = { id: this.id, host: hostname(), pid: process.pid, lease: this.#lease }
      db.insert(runners)
        .values({ ...self, ...about, startedAt: this.#startedAt, seenAt: at })
        .run()
    }
    tx.afterCommit(() => {
      // What kept us silent (a sleeping laptop, a held lock) did the same to others: give them a moment.
      if (at - this.#said.at > this.#lease / 2) this.#awakeSince = at
      this.#said = { at, about: JSON.stringify(about) }
    })
  }

  #dismiss({ id, pid, seenAt }: Runner, dead: boolean): void {
    const { tx, host } = this.#store
    if (this.#seenAt.get({ id })?.seenAt !== seenAt) return
    const attempts = this.#retire(id)
    if (attempts === 0) return
    const message = dead ? 'Recovering the jobs of a dead runner' : 'Recovering the jobs of a frozen runner'
    tx.afterCommit(() => host.logger.warn({ runner: id, runnerPid: pid, attempts }, message))
  }

  #retire(id: string): number {
    this.#store.db.delete(runners).where(eq(runners.id, id)).run()
    return this.#transitions.recover(id)
  }
}
