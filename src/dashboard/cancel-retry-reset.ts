import type { Notice } from '../../views/dashboard/layout.js'
import type { Action, BulkAction, PageQuery } from '../../views/dashboard/links.js'
import type { Core } from '../core/core.js'
import { resetAll, retryAll } from '../core/reset-retry-by-filter.js'
import { familyOf, isFinished } from '../engine/record.js'
import { badLink } from './parse-query.js'

export const ACTIONS: Action[] = ['cancel', 'retry', 'reset']
export const BULK_ACTIONS: BulkAction[] = ['retry-all', 'reset-all']

/** Gives the notice to show, and the page to go to. That is `from`, unless its Worker is now deleted or replaced. */
export async function applyAction(
  { actions, engine }: Core,
  action: Action,
  id: string,
  from: PageQuery,
): Promise<{ notice: Notice; next: PageQuery }> {
  const alone = from.view === 'worker'
  const list: PageQuery = alone ? { view: 'workers' } : from
  const record = await actions.get(id)
  if (!record) return { notice: 'gone', next: list }

  if (action === 'reset') return { notice: (await actions.reset(id)) ? 'reset' : 'gone', next: list }

  if (action === 'cancel') {
    const after = await engine.transitions.cancel(id)
    if (!after) return { notice: 'gone', next: list }
    return { notice: after.state === 'cancelled' ? 'cancelled' : 'finished', next: from }
  }

  if (!isFinished(record) || record.state === 'succeeded') return { notice: 'unfailed', next: from }
  if (record.extras.submission) return { notice: 'submission', next: from }
  const { latest } = await engine.records.find(record.key, familyOf(record))
  const run = await actions.retry(record, { withoutRequest: true })
  return {
    notice: run.id === latest?.id ? 'superseded' : 'retried',
    next: alone ? { view: 'worker', id: run.id } : from,
  }
}

/** Gives how many Workers it changed. */
export function applyToAll(core: Core, action: BulkAction, { name, state, tag }: PageQuery): Promise<number> {
  if (!name && !state && !tag) throw badLink('name')
  if (action === 'reset-all') return resetAll(core, { name, state, tag })
  if (state !== 'failed' && state !== 'cancelled') throw badLink('state')
  return retryAll(core, { name, state, tag })
}
