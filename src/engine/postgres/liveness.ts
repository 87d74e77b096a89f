// Tells a dead process from a busy one. Each runner's session holds an advisory lock, which Postgres lets go of when the
// process dies. A busy one keeps it, and keeps its entry for the lease.
import { randomInt } from 'node:crypto'
import type { Client } from 'pg'
import type { RunnerSign } from '../store.js'

/** A live process that loses its session has this long to open another. */
const TIME_TO_RECONNECT = 1400

/** Each session has a new lock, as the server may not know yet that the last one is gone. */
export async function takeLock(client: Client): Promise<number> {
  const lock = randomInt(2 ** 40, 2 ** 48)
  await client.query(`select pg_advisory_lock(${lock})`)
  return lock
}

export type RawSign = Omit<RunnerSign, 'dead'> & { unlocked: boolean | null }

/** Times are on the database's clock. */
export class Liveness {
  #session: object | undefined
  /** What cut us off may have cut others off too, so only a runner that has written since can be seen to be dead. */
  #trustedSince = 0
  #unlockedSince = new Map<string, number>()

  signsOf(raw: RawSign[], now: number, session: object): RunnerSign[] {
    if (this.#session && this.#session !== session) this.#trustedSince = now
    this.#session = session
    const before = this.#unlockedSince
    this.#unlockedSince = new Map()
    return raw.map(({ unlocked, ...sign }) => {
      if (!unlocked || sign.stamp < this.#trustedSince) return { ...sign, dead: false }
      const since = Math.max(before.get(sign.id) ?? now, sign.stamp)
      this.#unlockedSince.set(sign.id, since)
      return { ...sign, dead: now - since >= TIME_TO_RECONNECT }
    })
  }
}
