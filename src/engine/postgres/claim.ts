// Begins attempts on the Workers whose turn it is. Without caps, that is one statement.
import { type Caps, Room } from '../caps.js'
import * as lifecycle from '../lifecycle.js'
import type { WorkerRecord } from '../record.js'
import type { Claimed, ClaimRequest, Store } from '../store.js'
import { type RawRecord, toRecord } from './commands.js'
import type { Database } from './database.js'
import type { PlaceKeeper } from './places.js'

/** All but `records` is left out if there were as many as were asked for. */
interface Answer {
  records: [record: RawRecord, input: string][]
  nextAt?: number | null
  scopeFull?: boolean
  anyDue?: boolean
}

/** Postgres gives each Worker its own `attempt` and `token`, and the rest of the patch is the same for all. */
const ANY_WORKER = { kind: 'defined', attempt: 0 } as WorkerRecord

export function claimer({ pool, news, host }: Database, keeper: PlaceKeeper): Store['claim'] {
  function send<T>({ name, limit, suspect, background }: ClaimRequest, within?: object): Promise<T> {
    const now = Date.now()
    const patch = lifecycle.claimed(ANY_WORKER, host.runner, now)
    const wanted = { limit, asked: limit, suspect, background: Math.min(background ?? limit, limit) }
    const args = { name, now, patch, suspectAfter: lifecycle.SUSPECT_AFTER, ...wanted, ...within }
    return pool.call<T>('claim_workers', args)
  }

  function claimed({ records, nextAt }: Answer): Claimed {
    for (const [{ id }] of records) news.tell('changed', id)
    return {
      records: records.map(([record, input]) => toRecord(Object.assign(record, { input }))),
      nextAt: nextAt ?? undefined,
    }
  }

  const underCaps = (request: ClaimRequest, caps: Caps): Promise<Claimed> =>
    keeper.take(request.name, async (places) => {
      const room = new Room(places, caps)
      const limit = Math.min(request.limit, room.left)
      if (limit === 0)
        return {
          records: [],
          blockedBy: places.anyDue ? room.refusal() : undefined,
          nextAt: places.nextAt ?? undefined,
        }
      const upToLimit = (left: number): number => Math.min(left, request.limit)
      const scopes = [...places.held.keys(), ...places.askers.map(({ scope }) => scope)]
      const answer = await send<Answer | 'outdated'>(request, {
        limit,
        grant: { grants: places.grants, per: caps.rate?.per },
        ...((caps.maxRunningPerScope ?? Infinity) < Infinity && {
          perScope: upToLimit(caps.maxRunningPerScope as number),
          rooms: Object.fromEntries(scopes.map((scope) => [scope, upToLimit(room.leftIn(scope))])),
        }),
      })
      if (answer === 'outdated') return answer
      for (const [{ scope }] of answer.records) room.take(scope)
      const cap = room.refusal() ?? (answer.scopeFull ? 'maxRunningPerScope' : undefined)
      return { ...claimed(answer), blockedBy: answer.anyDue ? cap : undefined }
    })

  return (request) => (request.caps ? underCaps(request, request.caps) : send<Answer>(request).then(claimed))
}
