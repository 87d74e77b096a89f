import { NEVER, type WorkerRecord } from '../engine/record.js'
import { publicProgress } from './live-progress.js'
import { metaOf } from './tags-and-meta.js'
import type { Worker } from './types.js'

const date = (time: number | null): Date | undefined => (time === null ? undefined : new Date(time))

/** The user's copy of a record. It shares nothing with what is stored or cached. */
export function toWorker<Result>(record: WorkerRecord, result?: unknown): Worker<Result> {
  const { submission } = record.extras
  const worker: Worker<Result> = {
    id: record.id,
    name: record.name,
    state: record.state,
    progress: publicProgress(record),
    result: result as Result | undefined,
    error: record.error ? structuredClone(record.error) : undefined,
    attempt: record.attempt,
    meta: metaOf(record.extras),
    tags: [...record.tags],
    createdAt: new Date(record.createdAt),
    startedAt: date(record.startedAt),
    finishedAt: date(record.finishedAt),
    expiresAt: record.expiresAt < NEVER ? new Date(record.expiresAt) : undefined,
  }
  if (submission) worker.url = submission.urlStart + record.id
  return worker
}

/** `.wait()` rejects with this when its Worker fails, is cancelled, or is reset. */
export class WorkerError extends Error {
  override name = 'WorkerError'
  readonly reason: 'failed' | 'cancelled' | 'reset'
  /** The Worker as it was last seen. */
  readonly worker: Worker

  constructor(reason: WorkerError['reason'], worker: Worker) {
    const what = reason === 'failed' ? `failed: ${worker.error?.message}` : `was ${reason}`
    super(`Job "${worker.name}" ${what}`, reason === 'failed' ? { cause: worker.error } : undefined)
    this.reason = reason
    this.worker = worker
  }
}
