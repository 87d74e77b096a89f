// The Workers that the app's own calls give, with their results.

import type { ListQuery } from '../engine/queries.js'
import type { WorkerRecord } from '../engine/record.js'
import { toWorker } from '../jobs/public-worker.js'
import type { Worker } from '../jobs/types.js'
import { andThen } from '../support/and-then.js'
import type { Core } from './core.js'

/** A page of a list ends once its results have reached this many bytes. */
const LIST_RESULT_BYTES = 16 * 1024 * 1024

export const snapshotOf = <Result>(
  { results }: Core,
  record: WorkerRecord,
): Worker<Result> | Promise<Worker<Result>> =>
  andThen(results.load(record), (result) => toWorker<Result>(record, result()))

export async function listWorkers(
  core: Core,
  query: Omit<ListQuery, 'brief' | 'maxResultBytes'>,
  withResults: boolean,
): Promise<{ items: Worker[]; cursor: string | undefined }> {
  const { records, cursor, cursors } = await core.engine.queries.list(
    withResults ? { ...query, maxResultBytes: LIST_RESULT_BYTES } : { ...query, brief: true },
  )
  const items: Worker[] = []
  let bytes = 0
  for (const record of records) {
    if (bytes >= LIST_RESULT_BYTES) return { items, cursor: cursors[items.length - 1] }
    bytes += core.results.sizeOf(record)
    items.push(await snapshotOf(core, record))
  }
  return { items, cursor }
}
