import type { Notice } from '../../views/dashboard/layout.js'
import type { Action, Place } from '../../views/dashboard/place.js'
import { isFinished } from '../engine/record.js'
import type { Core } from '../jobs/core.js'

export const ACTIONS: Action[] = ['cancel', 'retry', 'reset']

/** Gives what came of it, and where to go next: back to `from`, unless that showed a run which is now past. */
export async function act(
  { runs, engine }: Core,
  action: Action,
  id: string,
  from: Place,
): Promise<{ notice: Notice; next: Place }> {
  const alone = from.view === 'worker'
  const list: Place = alone ? { view: 'workers' } : from
  const record = await runs.get(id)
  if (!record) return { notice: 'gone', next: list }

  if (action === 'reset') return { notice: (await runs.reset(id)) ? 'reset' : 'gone', next: list }

  if (action === 'cancel') {
    const after = await engine.cancel(id)
    if (!after) return { notice: 'gone', next: list }
    return { notice: after.state === 'cancelled' ? 'cancelled' : 'finished', next: from }
  }

  if (!isFinished(record) || record.state === 'succeeded') return { notice: 'unfailed', next: from }
  const { latest } = await engine.find(record.key)
  const run = await runs.retry(record)
  return {
    notice: run.id === latest?.id ? 'superseded' : 'retried',
    next: alone ? { view: 'worker', id: run.id } : from,
  }
}
