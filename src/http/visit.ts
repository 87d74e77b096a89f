import type { Context } from 'hono'
import { isFinished, NEVER, type WorkerRecord } from '../engine/record.js'
import type { Target } from '../jobs/definition.js'
import { expiresQuickly, isCurrent, standIn } from '../jobs/freshness.js'
import { LimitError, UnavailableError } from '../support/errors.js'
import { type Client, clientOf, isPassive, isSameOrigin, preferredWait } from './client.js'
import { type Directive, readTickets } from './directive.js'
import type { Route } from './route.js'
import { trailOf } from './trail.js'

export type Verdict =
  /** Show the Worker as it is: its result, its progress or its failure. `hurried`: it could not be held. */
  | { type: 'show'; record: WorkerRecord; hurried?: boolean }
  /** The page should come again by a plain navigation, to be shown `record` if there is one. */
  | { type: 'reload'; record?: WorkerRecord }
  | { type: 'refused'; error: LimitError | UnavailableError }
  | { type: 'missing' | 'forbidden' | 'unstarted' }

/** The key that a request is about, and how to get at its run. */
type Subject = Target | { key: string; named: WorkerRecord }

/** Nothing announces a move up the queue, so a queued page is answered this often. */
const QUEUED_HOLD = 3000

/** A URL with a retried Worker's id leads to the new run for this long, plus the `ttl`. */
const FORWARDS_FOR = 24 * 60 * 60_000

/** Decides what one request to one job's route gets, starting and waiting as needed. It renders nothing. */
export class Visit {
  readonly c: Context
  readonly route: Route
  readonly directive: Directive | undefined
  /** The ids of the tab whose reload this is. */
  ticket: string[] | undefined
  /** This job's place among those on the route. */
  readonly #position: number

  constructor(c: Context, route: Route, directive: Directive | undefined) {
    this.c = c
    this.route = route
    this.directive = directive
    this.#position = trailOf(c).ids.length
  }

  get client(): Client {
    return clientOf(this.c, this.directive)
  }

  async decide(): Promise<Verdict> {
    try {
      const place = await this.route.locate(this.c)
      const subject = 'key' in place ? place : await this.#byId(place.id, place.scope)
      if (!subject) return { type: this.client === 'script' ? 'reload' : 'missing' }
      if (this.directive) return await this.#obey(this.directive, subject)
      const tickets = readTickets(this.c)
      const record =
        (tickets.length > 0 && (await this.#redeem(tickets, subject))) || (await this.#current(subject))
      return record && isFinished(record) ? { type: 'show', record } : await this.#arrive(subject, record)
    } catch (error) {
      if (error instanceof LimitError || error instanceof UnavailableError) return { type: 'refused', error }
      throw error
    }
  }

  async #byId(id: unknown, scope: string): Promise<Subject | undefined> {
    const { core, definition } = this.route
    const named = typeof id === 'string' ? await core.runs.get(id) : undefined
    const ours = named?.name === definition.name && named.kind === definition.kind && named.scope === scope
    return ours ? { key: named.key, named } : undefined
  }

  /** The run with this id, if it belongs to the key. The key covers job and scope, so no other is reachable. */
  async #followed(ids: string[], { key }: Subject): Promise<WorkerRecord | undefined> {
    const id = ids[this.#position]
    const record = id ? await this.route.core.runs.get(id) : undefined
    return record?.key === key ? record : undefined
  }

  async #redeem(tickets: string[][], subject: Subject): Promise<WorkerRecord | undefined> {
    for (const ids of tickets) {
      const record = await this.#followed(ids, subject)
      if (!record) continue
      this.ticket = ids
      return record
    }
    return undefined
  }

  /** What a visitor who follows no run in particular gets, if there is anything. */
  async #current(subject: Subject): Promise<WorkerRecord | undefined> {
    const { engine } = this.route.core
    if ('named' in subject) {
      const { named } = subject
      const retriable = isFinished(named) && named.state !== 'succeeded'
      const record = (retriable && (await engine.find(named.key)).latest) || named
      return record.state !== 'succeeded' || isCurrent(record, Date.now()) ? record : undefined
    }

    const found = await engine.find(subject.key)
    const { latest } = found
    const now = Date.now()
    const stale = standIn(found, now)
    if (!stale) return latest && isCurrent(latest, now) ? latest : undefined
    if (!isPassive(this.c)) void this.#refresh(subject, latest, now)
    return stale
  }

  /** A refresh that failed stands for `failureTtl`, so it is not tried again on every hit. */
  async #refresh(target: Target, latest: WorkerRecord | undefined, now: number): Promise<void> {
    const { core, offer } = this.route
    try {
      const record = latest && now < latest.expiresAt ? latest : await core.runs.start(target)
      offer?.(this.c, record)
    } catch (err) {
      core.warn({ err, job: target.definition.name }, 'A stale page could not be refreshed')
    }
  }

  /** Starts the job if need be, and gives it a moment to finish. */
  async #arrive(subject: Subject, existing: WorkerRecord | undefined): Promise<Verdict> {
    const { core, definition, page } = this.route
    if (!existing && 'named' in subject) return { type: 'missing' }
    if (isPassive(this.c)) return existing ? { type: 'show', record: existing } : { type: 'unstarted' }

    const owed = expiresQuickly(definition.settings)
    const record = existing ?? (await core.runs.start(subject as Target, { owed }))
    const wait = preferredWait(this.c)
    // A client that follows a run has had its grace.
    const grace = this.directive?.verb === 'follow' || record.runAt > Date.now() + page.grace ? 0 : page.grace
    const last = await this.#hold(record, wait === undefined ? grace : wait * 1000, isFinished)
    return last ? { type: 'show', record: last } : this.#arrive(subject, await this.#afterReset(subject))
  }

  async #afterReset(subject: Subject): Promise<WorkerRecord | undefined> {
    return 'named' in subject ? undefined : this.#current(subject)
  }

  /** Gives the Worker as it is after the wait, or nothing if it was reset meanwhile. */
  async #hold(
    record: WorkerRecord,
    timeout: number,
    ready: (record: WorkerRecord) => boolean,
  ): Promise<WorkerRecord | undefined> {
    if (isFinished(record)) return record
    const { core, offer } = this.route
    if (!record.owed && expiresQuickly(record)) await core.engine.keep(record.id, { owed: true })
    offer?.(this.c, record)
    if (timeout <= 0 || !core.canHold) return record

    // A wrapped Worker is queued again after a crash, and then needs a request to run with.
    const attend = (next: WorkerRecord): boolean => {
      offer?.(this.c, next)
      return ready(next)
    }
    return core.watcher.until(record, attend, { timeout, signals: [this.c.req.raw.signal], held: true })
  }

  async #obey(directive: Directive, subject: Subject): Promise<Verdict> {
    const record = await this.#followed(directive.ids, subject)
    const forLaterJob = directive.ids.length > this.#position + 1
    if (forLaterJob && record?.state === 'succeeded') return { type: 'show', record }
    if (directive.verb === 'poll') return record && !forLaterJob ? this.#poll(record) : { type: 'reload' }

    const navigates = this.client === 'browser' || this.client === 'script'
    if (directive.verb === 'follow' || forLaterJob) {
      if (navigates && (!record || isFinished(record))) return this.#sendBack(record)
      return this.#arrive(subject, record ?? (await this.#current(subject)))
    }

    const cancels = directive.verb === 'cancel'
    if (isPassive(this.c) || !isSameOrigin(this.c, directive) || (cancels && !this.route.page.cancellable)) {
      return { type: 'forbidden' }
    }
    if (!record && this.client === 'api') return { type: 'missing' }
    const next =
      record &&
      (cancels ? await this.route.core.engine.cancel(record.id) : await this.#retry(record, subject))
    if (!navigates) return this.#arrive(subject, next ?? (await this.#current(subject)))
    return this.#sendBack(next && (await this.#hold(next, 0, isFinished)))
  }

  async #poll(record: WorkerRecord): Promise<Verdict> {
    const seen = Number(this.c.req.header('hono-worker-seen') ?? record.rev)
    const wait = (preferredWait(this.c) ?? 0) * 1000
    const timeout =
      record.state === 'queued' ? Math.min(wait, Math.max(record.runAt - Date.now(), QUEUED_HOLD)) : wait
    const hurried = !this.route.core.canHold
    const last = await this.#hold(record, timeout, (next) => isFinished(next) || next.rev > seen)
    return last && !isFinished(last)
      ? { type: 'show', record: last, hurried }
      : { type: 'reload', record: last }
  }

  async #retry(record: WorkerRecord, subject: Subject): Promise<WorkerRecord> {
    const { runs, engine } = this.route.core
    const next = await runs.retry(record)
    if ('named' in subject && next.id !== subject.named.id) {
      await engine.keep(subject.named.id, { until: Math.min(Date.now() + FORWARDS_FOR + next.ttl, NEVER) })
    }
    return next
  }

  /** A redirect carries no ticket, so an outcome that may expire on the way is marked as owed instead. */
  async #sendBack(record: WorkerRecord | undefined): Promise<Verdict> {
    if (record && !record.owed && expiresQuickly(record) && this.client === 'browser' && !isPassive(this.c)) {
      await this.route.core.engine.keep(record.id, { owed: true })
    }
    return { type: 'reload', record }
  }
}
