import { and, eq, sql } from 'drizzle-orm'
import { CLOCK_TOLERANCE } from '../heartbeat.js'
import type { RunnerInfo } from '../queries.js'
import type { Pulse, RunnerSign } from '../store.js'
import type { Chunks } from './chunks.js'
import type { Connection } from './connection.js'
import { ownIdentity, ProcessLocks } from './liveness.js'
import { clock, runners } from './schema.js'

/** A heartbeat from the future was written before the clock was set back. */
const silenceOf = ({ seenAt }: { seenAt: number }): number => Math.abs(Date.now() - seenAt)

/** The `runners` table, and this process's lock file. */
export class Runners {
  readonly #connection: Connection
  readonly #chunks: Chunks
  readonly #locks: ProcessLocks | undefined
  readonly #identity = ownIdentity()
  readonly #all
  readonly #latest
  #left = false

  constructor(connection: Connection, chunks: Chunks) {
    const { db, path, files, host } = connection
    this.#connection = connection
    this.#chunks = chunks
    this.#all = db.select().from(runners).prepare()
    this.#latest = db.select({ latest: clock.latest }).from(clock).prepare()
    this.#locks = files && new ProcessLocks(path)
    this.#locks?.hold(host.runner)
  }

  live(): RunnerInfo[] {
    return this.#all.all().filter((runner) => silenceOf(runner) < runner.lease)
  }

  /** Each commit makes every sibling look for what has changed, so it writes only when it has to. */
  async beat(self: RunnerInfo, renew: boolean): Promise<Pulse> {
    const { tx, files } = this.#connection
    const hasRow = (): boolean => this.#all.all().some(({ id }) => id === self.id)
    files?.check()
    const wasMissing =
      (renew || !(await tx.read(hasRow))) && (await tx.write(() => this.#write(self, hasRow())))
    return tx.read(() => {
      const signs = this.#all.all().map(
        (row): RunnerSign => ({
          id: row.id,
          pid: row.pid,
          stamp: row.seenAt,
          silence: silenceOf(row),
          lease: row.lease,
          dead: row.id !== self.id && !!this.#locks?.isDead(row),
        }),
      )
      if (signs.length > 1) this.#locks?.hold(self.id)
      const latest = this.#latest.get()?.latest ?? 0
      // Looking at a file is free, so nothing is gained by resting, or by knowing of garbage in advance.
      return {
        now: Date.now(),
        latest,
        runners: signs,
        wasMissing,
        due: [],
        mayHaveGarbage: true,
        idle: false,
      }
    })
  }

  async evict({ id, stamp, dead }: Pick<RunnerSign, 'id'> & Partial<RunnerSign>): Promise<boolean> {
    const { db, tx, host } = this.#connection
    const unchanged = and(eq(runners.id, id), stamp === undefined ? undefined : eq(runners.seenAt, stamp))
    const { changes } = await tx.write(() => db.delete(runners).where(unchanged).run())
    if (dead) this.#locks?.discard(id)
    if (id === host.runner) this.#left = true
    return changes > 0
  }

  /** Inside a transaction. */
  forgetTime(latest: number): void {
    this.#connection.db.update(clock).set({ latest: Date.now() }).where(eq(clock.latest, latest)).run()
  }

  removeUnusedLocks(): void {
    this.#locks?.removeUnusedLocks(this.#all.all().map((runner) => runner.id))
  }

  /** If the row could not be removed, the lock file stays, unlocked, to tell siblings that we are gone. */
  close(): void {
    this.#locks?.release()
    if (this.#left) this.#locks?.discard(this.#connection.host.runner)
  }

  /** Gives whether the row was missing. */
  #write(self: RunnerInfo, hasRow: boolean): boolean {
    const { db, host } = this.#connection
    const now = Date.now()
    // A sibling that took us for dead has deleted our lock file.
    if (!hasRow) this.#locks?.hold(self.id)
    const row = { ...self, seenAt: now, process: this.#identity, lease: host.lease }
    db.insert(runners).values(row).onConflictDoUpdate({ target: runners.id, set: row }).run()
    if (Number(this.#latest.get()?.latest) > now + CLOCK_TOLERANCE) this.#chunks.limitDeadlines()
    db.update(clock)
      .set({ latest: sql`max(latest, ${now})` })
      .run()
    return !hasRow
  }
}
