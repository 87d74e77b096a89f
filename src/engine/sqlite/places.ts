// What a job's caps are checked against: its running Workers, its askers and its recent starts.
import { and, asc, eq, notInArray, type SQL, sql } from 'drizzle-orm'
import { ASKER_KEPT, type Asker, type Cap, type Caps, type Places, Room } from '../caps.js'
import { compile, placeholders, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import type { ChangePolling } from './notifications.js'
import { askers, type Row, workers } from './schema.js'
import { Starts } from './starts.js'

const { placeholder } = sql

/** Each commit makes the other processes ask again, so askers that wrote each time would never come to rest. */
const RENEW_AFTER = ASKER_KEPT / 10

type AskerRow = typeof askers.$inferSelect

/** Every method but `of` runs inside a transaction. */
export class PlaceKeeper {
  readonly starts: Starts
  readonly #polling: ChangePolling
  readonly #held
  readonly #askers: Statement<AskerRow>
  readonly #addAsker: Statement<AskerRow>
  readonly #renewAsker: Statement<AskerRow>
  readonly #removeAsker: Statement<AskerRow>
  readonly #removeLapsed: Statement<AskerRow>

  constructor(connection: Connection, polling: ChangePolling) {
    const { client, db } = connection
    const { rank, id, scope, returning, askedAt } = askers
    const selected = { id, scope, returning, askedAt }
    // An asker ends with its Worker's state. Checking that here spares every other write, 0.2.0's too, a look at this table.
    const isAsItWas = sql`exists (select 1 from ${workers} as worker
      where worker.id = ${askers}.id and worker.attempt = ${askers}.attempt
      and iif(${askers}.is_returning, state = 'running' and waiting, state = 'queued'))`
    const isCurrent = and(sql`abs(${placeholder('now')} - asked_at) < ${ASKER_KEPT}`, isAsItWas) as SQL
    const current = db
      .select(selected)
      .from(askers)
      .where(and(eq(askers.name, placeholder('name')), isCurrent))
      .orderBy(sql`is_returning desc`, asc(rank))
    const row = placeholders<AskerRow>(['id', 'name', 'scope', 'attempt', 'returning', 'askedAt'])
    const hasId = eq(id, placeholder('id'))
    const lapsed = notInArray(rank, db.select({ rank }).from(askers).where(isCurrent))

    this.starts = new Starts(connection)
    this.#polling = polling
    this.#held = client
      .prepare<[string], [string, number]>(
        `select scope, count(*) from hono_worker_workers indexed by hono_worker_by_state
        where name = ? and state = 'running' and not waiting group by scope`,
      )
      .raw()
    this.#askers = compile(client, askers, current, selected)
    this.#addAsker = compile(client, askers, db.insert(askers).values(row))
    this.#renewAsker = compile(
      client,
      askers,
      db
        .update(askers)
        .set(placeholders(['askedAt']))
        .where(hasId),
    )
    this.#removeAsker = compile(client, askers, db.delete(askers).where(hasId))
    this.#removeLapsed = compile(client, askers, db.delete(askers).where(lapsed))
  }

  of(name: string): Places {
    const now = Date.now()
    const { askers, ...rest } = this.under(name, {}, now)
    const brief = askers.map(({ id, scope, returning }): Asker => ({ id, scope, returning }))
    return { ...rest, askers: brief, ...this.starts.recent(name, now) }
  }

  under(name: string, { rate }: Caps, now: number): Places & { askers: AskerRow[] } {
    if (rate) this.starts.correctForClock(name, now)
    return {
      held: new Map(this.#held.all(name)),
      askers: this.#askers.all({ name, now }),
      ...(rate ? this.starts.recent(name, now, rate.per) : { begun: 0, rateFreesIn: 0 }),
    }
  }

  /** Gives the cap that refuses the Worker a place, if one does. Otherwise the caller has to give it that place. */
  ask({ id, name, scope, attempt, state, waiting }: Row, caps: Caps): Cap | undefined {
    const returning = state === 'running'
    if (returning && !waiting) return undefined
    const now = Date.now()
    const places = this.under(name, caps, now)
    const refusal = new Room(places, caps, { id, scope, returning }).refusal(scope, returning)
    if (!refusal) {
      this.#removeAsker.run({ id })
      if (caps.rate && !returning) this.starts.add(name, 1, caps.rate.per, now)
      return undefined
    }

    const known = (places.askers as AskerRow[]).find((asker) => asker.id === id)
    if (!known) {
      this.#removeLapsed.run({ now })
      this.#addAsker.run({ id, name, scope, attempt, returning, askedAt: now })
    } else if (Math.abs(now - known.askedAt) >= RENEW_AFTER) this.#renewAsker.run({ id, askedAt: now })
    this.#polling.awaitPlace(name, true)
    return refusal
  }

  /** A cap has kept a claim from the queue short. */
  refused(name: string): void {
    this.#polling.awaitPlace(name, false)
  }

  /** A Worker has given up its place, or its rank among the askers. */
  freed(name: string): void {
    this.#polling.placeFreed(name)
  }

  forgetOld(): void {
    const now = Date.now()
    this.#removeLapsed.run({ now })
    this.starts.forgetOld(now)
  }
}
