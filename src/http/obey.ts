// Requests that name the run they are about: polls, follow-ups, Cancel and Retry.
import { isFinished, NEVER, type WorkerRecord } from '../engine/record.js'
import { isPassive, isSameOrigin, preferredWait } from './client.js'
import type { Directive } from './directive.js'
import type { Verdict } from './verdict.js'
import type { Subject, Visit } from './visit.js'

/** Nothing announces a move up the queue, so a queued page is answered this often. */
const QUEUED_HOLD = 3000

/** A URL with a retried Worker's id leads to the new run for this long, plus the `ttl`. */
const FORWARDS_FOR = 24 * 60 * 60_000

/** A key may change under a waiting page, as a date does at midnight. This many times in a row is a mistake. */
const MOST_DRIFTS = 2

export async function obey(visit: Visit, directive: Directive, subject: Subject): Promise<Verdict> {
  const { verb, ids } = directive
  const named = await visit.own(ids[visit.position], subject.scope)
  // An id reaches only the Worker that the URL leads to anyway, so it gets round no check on the URL.
  const record = named?.key === subject.key ? named : undefined
  const forLaterJob = ids.length > visit.position + 1
  if (forLaterJob && record?.state === 'succeeded') return { type: 'show', record }
  if (!forLaterJob && (verb === 'cancel' || verb === 'retry')) return act(visit, directive, subject, record)

  if (named && !record && visit.client !== 'browser') return drift(visit, directive, subject)
  if (verb === 'poll') return record && !forLaterJob ? poll(visit, record) : { type: 'reload' }
  if (navigates(visit) && (!record || isFinished(record))) return sendBack(visit, record)
  return visit.arrive(subject, record ?? (await visit.current(subject)))
}

const navigates = ({ client }: Visit): boolean => client === 'browser' || client === 'script'

async function poll(visit: Visit, record: WorkerRecord): Promise<Verdict> {
  const { c, route } = visit
  const seen = Number(c.req.header('hono-worker-seen') ?? record.rev)
  const longest = record.state === 'queued' ? Math.max(record.runAt - Date.now(), QUEUED_HOLD) : Infinity
  const timeout = Math.min((preferredWait(c) ?? 0) * 1000, longest)
  const hurried = !route.core.canHold
  const last = await visit.hold(record, timeout, (next) => isFinished(next) || next.rev > seen)
  return last && !isFinished(last)
    ? { type: 'show', record: last, hurried }
    : { type: 'reload', record: last }
}

/** The request now has another key than when its run began, so the client is moved over to that key's run. */
async function drift(visit: Visit, { drifts }: Directive, subject: Subject): Promise<Verdict> {
  const { core, definition } = visit.route
  if (drifts >= MOST_DRIFTS) {
    const message = 'The input or key of a route differs with each request, so its page can never arrive'
    core.logger.error({ job: definition.name }, message)
    return { type: 'drifting' }
  }
  const script = visit.client === 'script'
  const verdict = await visit.arrive(subject, await visit.current(subject), script ? 0 : undefined)
  if (verdict.type !== 'show') return verdict
  return script && isFinished(verdict.record)
    ? { ...verdict, type: 'reload' }
    : { ...verdict, drifts: drifts + 1 }
}

async function act(
  visit: Visit,
  directive: Directive,
  subject: Subject,
  record?: WorkerRecord,
): Promise<Verdict> {
  const { c, route } = visit
  const cancels = directive.verb === 'cancel'
  if (isPassive(c) || !isSameOrigin(c, directive) || (cancels && !route.page.cancellable)) {
    return { type: 'forbidden' }
  }
  if (!record && visit.client === 'api') return { type: 'missing' }
  const next =
    record && (await (cancels ? route.core.engine.cancel(record.id) : retry(visit, record, subject)))
  if (navigates(visit)) return sendBack(visit, next && (await visit.hold(next, 0)))
  return visit.arrive(subject, next ?? (await visit.current(subject)))
}

async function retry({ route }: Visit, record: WorkerRecord, subject: Subject): Promise<WorkerRecord> {
  const { runs, engine } = route.core
  const next = await runs.retry(record)
  if ('named' in subject && next.id !== subject.named.id) {
    await engine.keep(subject.named.id, { until: Math.min(Date.now() + FORWARDS_FOR + next.ttl, NEVER) })
  }
  return next
}

async function sendBack(visit: Visit, record: WorkerRecord | undefined): Promise<Verdict> {
  // A redirect, unlike the script's reload, carries no ticket.
  if (record && visit.client === 'browser' && !isPassive(visit.c)) await visit.owe(record)
  return { type: 'reload', record }
}
