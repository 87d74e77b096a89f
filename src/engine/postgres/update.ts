// Changes to Workers, and claims. One batch of changes is under way at a time, so they are made in the order of the calls.
import { bytesOf } from '../../support/bytes.js'
import { batched, SEND_AGAIN } from '../batching.js'
import { ASKER_KEPT, type Cap } from '../caps.js'
import { bucketOf, claimed, SUSPECT_AFTER } from '../lifecycle.js'
import { isFinished, type WorkerRecord } from '../record.js'
import type { Store, Updated } from '../store.js'
import { BATCH, type RawRecord, toRecord } from './commands.js'
import type { Database } from './database.js'

type UpdateAnswer = Omit<WorkerRecord, 'input' | 'result'> | Extract<Updated, string> | false

/** All but `records` is left out if there were as many as were asked for. */
interface ClaimAnswer {
  records: [record: RawRecord, input: string][]
  nextAt?: number | null
  blockedBy?: Cap | null
}

/** Postgres gives each Worker its own `attempt`, `token` and `startedAt`. The rest of the patch is the same for all. */
const ANY_WORKER = { kind: 'defined', attempt: 0 } as WorkerRecord

export function writes({ pool, news, host }: Database): Pick<Store, 'update' | 'claim'> {
  const write = batched(BATCH, async (items: object[]) => {
    const answers = await pool.call<unknown[]>('write_workers', { items, now: Date.now() })
    return answers.map((answer) => answer ?? SEND_AGAIN)
  })

  return {
    async update({ record, patch: { result, ...patch }, ...terms }) {
      const { id, name } = record
      const after = patch.state && { ...record, ...patch }
      const item = {
        ...terms,
        ...(terms.caps && { name, askerKept: ASKER_KEPT }),
        id,
        patch,
        bucket: after && isFinished(after) ? bucketOf(after) : undefined,
        result: result && bytesOf(result).toString('base64'),
      }
      if (terms.caps) news.capped.add(name)
      const bytes = (result?.byteLength ?? 0) + (terms.step?.value.length ?? 0)
      const answer = (await write(item, bytes)) as UpdateAnswer
      if (typeof answer !== 'object') return answer || undefined
      const moves = 'state' in patch || 'runAt' in patch || 'background' in patch || 'waiting' in patch
      if (!terms.quiet) news.tell('changed', id)
      if (moves && answer.state === 'queued') news.tell('work', name)
      if (moves && (answer.state !== 'running' || answer.waiting)) news.tell('freed', name)
      return Object.assign(answer, { input: record.input, result: result ?? record.result })
    },

    async claim(request) {
      const now = Date.now()
      const args = {
        ...request,
        background: Math.min(request.background, request.limit),
        patch: claimed(ANY_WORKER, host.runner, now),
        suspectAfter: SUSPECT_AFTER,
        now,
      }
      if (request.caps) news.capped.add(request.name)
      // Under caps it has to come after the outcomes that free its places, so it shares their round trip and commit.
      const answer = await (request.caps ? write(args) : pool.call('claim_workers', args))
      const { records, nextAt, blockedBy } = answer as ClaimAnswer
      for (const [{ id }] of records) news.tell('changed', id)
      return {
        records: records.map(([record, input]) => toRecord(Object.assign(record, { input }))),
        nextAt: nextAt ?? undefined,
        blockedBy: blockedBy ?? undefined,
      }
    },
  }
}
