import { isFinished, type WorkerRecord } from '../engine/record.js'
import { LimitError, UnavailableError } from '../support/errors.js'
import { readTickets } from './directive.js'
import { obey } from './obey.js'
import type { Verdict } from './verdict.js'
import type { Subject, Visit } from './visit.js'

export async function decide(visit: Visit): Promise<Verdict> {
  const { c, route, directive } = visit
  try {
    const place = await route.locate(c)
    const subject = 'key' in place ? place : await byId(visit, place.id, place.scope)
    if (!subject) return { type: visit.client === 'script' ? 'reload' : 'missing' }
    if (directive) return await obey(visit, directive, subject)

    const tickets = readTickets(c)
    const record =
      (tickets.length > 0 && (await redeem(visit, tickets, subject))) || (await visit.current(subject))
    return record && isFinished(record) ? { type: 'show', record } : await visit.arrive(subject, record)
  } catch (error) {
    if (error instanceof LimitError || error instanceof UnavailableError) return { type: 'refused', error }
    throw error
  }
}

async function byId(visit: Visit, id: unknown, scope: string): Promise<Subject | undefined> {
  const named = await visit.own(id, scope)
  return named && { key: named.key, scope, named }
}

/** The run that a reloading tab waited for. Other tabs' tickets come along, and are for other keys. */
async function redeem(
  visit: Visit,
  tickets: string[][],
  subject: Subject,
): Promise<WorkerRecord | undefined> {
  for (const ids of tickets) {
    const record = await visit.own(ids[visit.position], subject.scope)
    if (record?.key !== subject.key) continue
    visit.ticket = ids
    return record
  }
  return undefined
}
