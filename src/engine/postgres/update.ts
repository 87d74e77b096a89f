// Changes to Workers. One batch is under way at a time, so they are made in the order of the calls.
import { ASKER_KEPT, type Cap, type Caps, Room } from '../caps.js'
import { bucketOf } from '../lifecycle.js'
import { isFinished, type WorkerRecord } from '../record.js'
import type { Change, Store, Updated } from '../store.js'
import { batched } from './batching.js'
import { asBuffer } from './commands.js'
import type { Database } from './database.js'
import type { Grant, PlaceKeeper } from './places.js'

/** An asker asks at every finish, so it is written again only after this long. */
const RENEW_AFTER = ASKER_KEPT / 10

type Answer = Omit<WorkerRecord, 'input' | 'result'> | Extract<Updated, string> | 'outdated' | false

export function updater({ pool, news }: Database, keeper: PlaceKeeper): Store['update'] {
  const inBatch = batched((items: object[]) =>
    pool.call<(Answer | null)[]>('update_workers', { items, now: Date.now(), askerKept: ASKER_KEPT }),
  )

  function send(change: Change, place?: { grant: Grant } | { refusal: Cap }): Promise<Answer> {
    const { record, patch: all, caps: _, ...rest } = change
    const { result, ...patch } = all
    const after = patch.state && { ...record, ...patch }
    const bucket = after && isFinished(after) ? bucketOf(after) : undefined
    const item = {
      ...rest,
      ...place,
      id: record.id,
      patch,
      bucket,
      result: result && asBuffer(result).toString('base64'),
    }
    return inBatch(item, (result?.byteLength ?? 0) + (change.step?.value.length ?? 0))
  }

  function underCaps(change: Change, caps: Caps): Promise<Answer> {
    const { id, name, scope, state } = change.record
    const returning = state === 'running'
    return keeper.take(name, async (places) => {
      const { grants, askers } = places
      const refusal = new Room(places, caps, { id, scope, returning }).refusal(scope, returning)
      if (!refusal) return send(change, { grant: { grants, per: returning ? undefined : caps.rate?.per } })
      const known = askers.find((asker) => asker.id === id)
      if (known) return known.keptFor > ASKER_KEPT - RENEW_AFTER ? refusal : send(change, { refusal })
      // An attempt that asks again after a lost answer may have its place already.
      const again =
        returning && (await send({ ...change, expect: { ...change.expect, waiting: false } as never }))
      return again || send(change, { refusal })
    })
  }

  return async (change) => {
    const { record, patch, caps, quiet } = change
    const answer = await (caps ? underCaps(change, caps) : send(change))
    if (typeof answer !== 'object') return (answer || undefined) as Updated
    const moves = 'state' in patch || 'runAt' in patch || 'background' in patch || 'waiting' in patch
    if (!quiet) news.tell('changed', record.id)
    if (moves && answer.state === 'queued') news.tell('work', record.name)
    if (moves && (answer.state !== 'running' || answer.waiting)) news.tell('freed', record.name)
    return Object.assign(answer, { input: record.input, result: patch.result ?? record.result })
  }
}
