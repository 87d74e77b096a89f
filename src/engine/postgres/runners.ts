// The entries with which runners say that they live. Leases run on the database's clock.
import type { RunnerInfo } from '../queries.js'
import type { Pulse, Store } from '../store.js'
import type { Database } from './database.js'
import { Liveness, type RawSign } from './liveness.js'

export function runnersIn(database: Database): Pick<Store, 'beat' | 'evict' | 'runners'> {
  const { connection, session, host } = database
  const liveness = new Liveness()

  return {
    async beat(self, renew) {
      const current = await connection.ready()
      const args = { self, renew, lease: Math.min(Math.ceil(host.lease), 2 ** 53), lock: current.lock }
      const pulse = await session.call<Omit<Pulse, 'runners'> & { runners: RawSign[] }>('beat', args)
      const runners = liveness.signsOf(pulse.runners, pulse.now, current)
      return { ...pulse, runners, idle: pulse.idle && current.lock !== undefined }
    },

    async evict({ id, stamp }) {
      const query =
        'delete from our.runners where id = :id and beat_at = coalesce(:stamp::bigint, beat_at) returning 1'
      return (await session.rows(query, { id, stamp })).length > 0
    },

    async runners() {
      const rows = await database.txOrPool.rows<{ info: RunnerInfo; beatAt: number }>(
        `select info, beat_at as "beatAt" from our.runners where abs(our.now_ms() - beat_at) < lease order by info -> 'startedAt'`,
      )
      return rows.map(({ info, beatAt }) => ({ ...info, beatAt }))
    },
  }
}
