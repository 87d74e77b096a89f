// The `runners` table, and this process's lock file.
import { and, eq } from 'drizzle-orm'
import { CLOCK_TOLERANCE } from '../heartbeat.js'
import type { RunnerInfo } from '../queries.js'
import type { Pulse, RunnerSign } from '../store.js'
import type { Chunks } from './chunks.js'
import type { Connection } from './connection.js'
import { ownIdentity, ProcessLocks } from './liveness.js'
import { clock, runners } from './schema.js'

/** A heartbeat from the future was written before the clock was set back. */
const silenceOf = ({ seenAt }: { seenAt: number }): number => Math.abs(Date.now() - seenAt)

export function runnersOn({ db, prepare, tx, path, files, host }: Connection, chunks: Chunks) {
  const all = prepare(db.select().from(runners))
  const readClock = prepare(db.select().from(clock))
  const latestTime = (): number => readClock.get()?.latest ?? 0
  const hasOwnRow = (): boolean => all.all().some(({ id }) => id === host.runner)
  const identity = ownIdentity()
  const locks = files && new ProcessLocks(path)
  let hasLeft = false
  locks?.hold(host.runner)

  /** Gives whether the row was missing. */
  function write(self: RunnerInfo): boolean {
    const now = Date.now()
    const wasMissing = !hasOwnRow()
    // A sibling that took us for dead has deleted our lock file.
    if (wasMissing) locks?.hold(self.id)
    const row = { ...self, seenAt: now, process: identity, lease: host.lease }
    db.insert(runners).values(row).onConflictDoUpdate({ target: runners.id, set: row }).run()
    if (latestTime() > now + CLOCK_TOLERANCE) chunks.limitDeadlines()
    if (latestTime() < now) db.update(clock).set({ latest: now }).run()
    return wasMissing
  }

  const signOf = (row: typeof runners.$inferSelect): RunnerSign => ({
    id: row.id,
    pid: row.pid,
    stamp: row.seenAt,
    silence: silenceOf(row),
    lease: row.lease,
    dead: row.id !== host.runner && !!locks?.isDead(row),
  })

  return {
    live: (): RunnerInfo[] => all.all().filter((runner) => silenceOf(runner) < runner.lease),

    /** Each commit makes every sibling look for what has changed, so it writes only when it has to. */
    async beat(self: RunnerInfo, renew: boolean): Promise<Pulse> {
      files?.check()
      const wasMissing = (renew || !(await tx.read(hasOwnRow))) && (await tx.write(() => write(self)))
      return tx.read(() => {
        const runners = all.all().map(signOf)
        if (runners.length > 1) locks?.hold(self.id)
        // Looking at a file is free, so nothing is gained by resting, or by knowing of garbage in advance.
        const alwaysAwake = { due: [], mayHaveGarbage: true, idle: false }
        return { now: Date.now(), latest: latestTime(), runners, wasMissing, ...alwaysAwake }
      })
    },

    async evict({ id, stamp, dead }: Pick<RunnerSign, 'id'> & Partial<RunnerSign>): Promise<boolean> {
      const unchanged = and(eq(runners.id, id), stamp === undefined ? undefined : eq(runners.seenAt, stamp))
      const { changes } = await tx.write(() => db.delete(runners).where(unchanged).run())
      if (dead) locks?.discard(id)
      if (id === host.runner) hasLeft = true
      return changes > 0
    },

    /** Inside a transaction. */
    forgetTime: (latest: number): void =>
      void db.update(clock).set({ latest: Date.now() }).where(eq(clock.latest, latest)).run(),

    removeUnusedLocks: (): void => locks?.removeUnusedLocks(all.all().map((runner) => runner.id)),

    /** If the row could not be removed, the lock file stays, unlocked, to tell siblings that we are gone. */
    close(): void {
      locks?.release()
      if (hasLeft) locks?.discard(host.runner)
    },
  }
}
