// Cancels, resets or retries every Worker that a filter matches, a page at a time.
import { type Filter, pagesOf } from '../engine/queries.js'
import { familyOf, type WorkerRecord } from '../engine/record.js'
import type { Core } from './core.js'

/**
 * It goes from the newest to the oldest, so it never meets the runs that are started meanwhile.
 * A page's writes are committed together, and the site is served between pages.
 */
async function countWhere(
  { engine }: Core,
  filter: Filter,
  apply: (records: WorkerRecord[]) => Promise<boolean[]>,
): Promise<number> {
  let count = 0
  for await (const records of pagesOf(engine.queries, filter))
    count += (await apply(records)).filter(Boolean).length
  return count
}

/** Gives how many it stopped. A scope's newest go first, so its queued ones do not take the slots of its running ones. */
export function cancelAll(core: Core, filter: Filter): Promise<number> {
  const cancel = async ({ id }: WorkerRecord): Promise<boolean> =>
    (await core.engine.transitions.cancel(id))?.state === 'cancelled'
  const unfinished: Filter = { state: ['queued', 'running'], ...filter }
  return countWhere(core, unfinished, (records) => Promise.all(records.map(cancel)))
}

/**
 * Deletes all runs of each key that has a match, so that no older one is served as a stale page, and gives how
 * many keys. A state belongs to one run, so a filter that has one deletes only the runs that match.
 */
export function resetAll(core: Core, filter: Filter): Promise<number> {
  const { transitions } = core.engine
  // An app resets a scope when its data has changed, often from inside a submission. That is an action, and no stored page.
  const sparesSubmissions = !filter.name && !filter.tag && !filter.state
  const remove = async (record: WorkerRecord): Promise<boolean> => {
    if (record.extras.submission && sparesSubmissions) return false
    return filter.state ? transitions.remove(record.key, record.id) : transitions.removeAllVersions(record)
  }
  return countWhere(core, filter, (records) => Promise.all(records.map(remove)))
}

/** Gives how many new runs it started. A Worker that has a newer run is left alone. */
export function retryAll(core: Core, filter: Filter & { state: 'failed' | 'cancelled' }): Promise<number> {
  const { engine, actions } = core
  return countWhere(core, filter, async (records) => {
    const started: boolean[] = []
    // One at a time, as each brings its input into memory.
    for (const record of records) {
      const { id, key } = record
      const { latest } = await engine.records.find(key, familyOf(record))
      if (latest?.id === id) started.push((await actions.retry(latest, { withoutRequest: true })).id !== id)
    }
    return started
  })
}
