// What a job's caps are checked against: its running Workers, its askers and its recent starts.
import { and, desc, notInArray, sql } from 'drizzle-orm'
import { ASKER_KEPT, type Cap, type Caps, type Places, Room } from '../caps.js'
import { given, matching, placeholders } from './commands.js'
import type { Connection } from './connection.js'
import type { ChangePolling } from './notifications.js'
import { askers, type Row, workers } from './schema.js'
import { startsOn } from './starts.js'

/** Each commit makes the other processes ask again, so askers that wrote each time would never come to rest. */
const RENEW_AFTER = ASKER_KEPT / 10

export type PlaceKeeper = ReturnType<typeof placesOn>

/** Every method but `of` runs inside a transaction. */
export function placesOn(connection: Connection, polling: ChangePolling) {
  const { client, db, prepare } = connection
  const { rank, id, scope, returning } = askers
  const starts = startsOn(connection)
  const held = client
    .prepare<[string], [string, number]>(
      `select scope, count(*) from hono_worker_workers indexed by hono_worker_by_state
      where name = ? and state = 'running' and not waiting group by scope`,
    )
    .raw()
  // An asker ends with its Worker's state. Checking that here spares every other write, 0.2.0's too, a look at this table.
  const isAsItWas = sql`exists (select 1 from ${workers} as worker
    where worker.id = ${askers}.id and worker.attempt = ${askers}.attempt
    and iif(${askers}.is_returning, state = 'running' and waiting, state = 'queued'))`
  const silence = sql`abs(${given('now')} - asked_at)`
  const isCurrent = and(sql`${silence} < ${ASKER_KEPT}`, isAsItWas)
  const ofJob = and(matching(askers, 'name'), isCurrent)
  const current = prepare(
    db.select({ id, scope, returning }).from(askers).where(ofJob).orderBy(desc(returning), rank),
  )
  const row = placeholders('id', 'name', 'scope', 'attempt', 'returning', 'askedAt')
  const add = prepare(db.insert(askers).values(row))
  const isAging = and(matching(askers, 'id'), sql`${silence} >= ${RENEW_AFTER}`)
  const renew = prepare(db.update(askers).set(placeholders('askedAt')).where(isAging))
  const remove = prepare(db.delete(askers).where(matching(askers, 'id')))
  const lapsed = notInArray(rank, db.select({ rank }).from(askers).where(isCurrent))
  const removeLapsed = prepare(db.delete(askers).where(lapsed))

  /** The log of starts is read as far back as `per`. */
  const of = (name: string, now = Date.now(), per = Infinity): Places => ({
    held: new Map(held.all(name)),
    askers: current.all({ name, now }),
    ...(per > 0 ? starts.recent(name, now, per) : { begun: 0, rateFreesIn: 0 }),
  })

  function under(name: string, { rate }: Caps, now: number): Places {
    if (rate) starts.correctForClock(name, now)
    return of(name, now, rate?.per ?? 0)
  }

  return {
    of,
    under,
    begun: starts.add,

    /** Gives the cap that refuses the Worker a place, if one does. Otherwise the caller has to give it that place. */
    ask({ id, name, scope, attempt, state, waiting }: Row, caps: Caps): Cap | undefined {
      const returning = state === 'running'
      if (returning && !waiting) return undefined
      const now = Date.now()
      const places = under(name, caps, now)
      const refusal = new Room(places, caps, { id, scope, returning }).refusal(scope, returning)
      if (!refusal) {
        remove.run({ id })
        if (caps.rate && !returning) starts.add(name, 1, caps.rate.per, now)
        return undefined
      }

      if (places.askers.some((asker) => asker.id === id)) renew.run({ id, now, askedAt: now })
      else {
        removeLapsed.run({ now })
        add.run({ id, name, scope, attempt, returning, askedAt: now })
      }
      polling.awaitPlace(name, true)
      return refusal
    },

    /** A cap has kept a claim from the queue short. */
    refused: (name: string): void => polling.awaitPlace(name, false),

    /** A Worker has given up its place, or its rank among the askers. */
    freed: (name: string): void => polling.placeFreed(name),

    forgetOld(): void {
      const now = Date.now()
      removeLapsed.run({ now })
      starts.forgetOld(now)
    },
  }
}
