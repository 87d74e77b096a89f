import { and, asc, eq, lt, lte, or, sql } from 'drizzle-orm'
import type { Outcome, StartRequest, StartResult } from '../engine.js'
import * as lifecycle from '../lifecycle.js'
import { isFinished, type Progress, type WorkerRecord } from '../record.js'
import type { Row, Rows } from './rows.js'
import { IS_ACTIVE, IS_QUEUED, steps, workers } from './schema.js'
import { compile, type Statement } from './statements.js'
import type { Store } from './store.js'
import type { Tallies } from './tallies.js'

const { placeholder } = sql

/** The engine's writes. Each method runs inside a transaction. */
export class Transitions {
  readonly #rows: Rows
  readonly #tallies: Tallies
  readonly #due: Statement<Row>
  readonly #nextDue
  readonly #active
  readonly #addStep

  constructor({ client, db }: Store, rows: Rows, tallies: Tallies) {
    const ofJob = eq(workers.name, placeholder('name'))
    const claimable = and(
      ofJob,
      IS_QUEUED,
      eq(workers.kind, 'defined'),
      or(placeholder('suspect').getSQL(), lt(workers.recoveries, lifecycle.SUSPECT_AFTER)),
    )
    const inOrder = [asc(workers.runAt), asc(workers.seq)]
    const due = and(claimable, lte(workers.runAt, placeholder('now')))

    this.#rows = rows
    this.#tallies = tallies
    this.#due = compile(
      client,
      workers,
      db
        .select()
        .from(workers)
        .where(due)
        .orderBy(...inOrder)
        .limit(placeholder('limit')),
    )
    this.#nextDue = db
      .select({ runAt: workers.runAt })
      .from(workers)
      .where(claimable)
      .orderBy(...inOrder)
      .prepare()
    this.#active = db
      .select({ id: workers.id })
      .from(workers)
      .where(and(ofJob, eq(workers.scope, placeholder('scope')), IS_ACTIVE))
      .limit(placeholder('limit'))
      .prepare()
    this.#addStep = db
      .insert(steps)
      .values({
        worker: placeholder('worker'),
        name: placeholder('name'),
        value: placeholder('value'),
        storedAt: placeholder('storedAt'),
      })
      .onConflictDoNothing()
      .prepare()
  }

  start(request: StartRequest): StartResult {
    const now = Date.now()
    const latest = this.#rows.latest(request.draft.key)
    if (latest && lifecycle.stands(latest, request, now)) return { record: latest }
    const refusal = this.#refusal(request)
    if (refusal) return refusal
    const record = lifecycle.created(request, now)
    this.#rows.insert(record)
    return { record }
  }

  /** When the job's next Worker can be claimed. A read, which needs no transaction. */
  nextDue(name: string, suspect: boolean): number | undefined {
    return this.#nextDue.get({ name, suspect: Number(suspect) })?.runAt
  }

  claim(name: string, limit: number, suspect: boolean, runner: string): Row[] {
    const now = Date.now()
    const claimed: Row[] = []
    for (const row of this.#due.all({ name, now, limit, suspect: Number(suspect) })) {
      claimed.push(this.#rows.advance(row, lifecycle.claimed(row, runner, now)))
      if (lifecycle.isSuspect(row))
        return claimed.concat(this.claim(name, limit - claimed.length, false, runner))
    }
    return claimed
  }

  claimWrapped(id: string, runner: string): Row | undefined {
    const now = Date.now()
    const row = this.#rows.byId(id)
    if (row?.kind !== 'wrapped' || row.state !== 'queued' || row.runAt > now) return undefined
    return this.#rows.advance(row, lifecycle.claimed(row, runner, now))
  }

  saveProgress(attempt: WorkerRecord, progress: Progress): boolean {
    return this.#fenced(attempt, (row) => this.#rows.advance(row, { progress }))
  }

  saveStep(attempt: WorkerRecord, name: string, value: string): boolean {
    return this.#fenced(attempt, (row) => {
      this.#addStep.run({ worker: row.seq, name, value, storedAt: Date.now() })
      if (row.recoveries > 0) this.#rows.amend(row, { recoveries: 0 })
    })
  }

  settle(attempt: WorkerRecord, outcome: Outcome): boolean {
    return this.#fenced(attempt, (row) => {
      const now = Date.now()
      if (outcome.type === 'succeeded') this.#rows.retire(row.key, now + row.linger)
      this.#rows.advance(row, lifecycle.settled(row, outcome, now))
    })
  }

  cancel(id: string): Row | undefined {
    const row = this.#rows.byId(id)
    return !row || isFinished(row) ? row : this.#rows.advance(row, lifecycle.cancelled(row, Date.now()))
  }

  /** Takes a runner's attempts from it. Gives how many there were. */
  recover(runner: string): number {
    const rows = this.#rows.runningOn(runner)
    for (const row of rows) this.#rows.advance(row, lifecycle.recovered(row, Date.now()))
    return rows.length
  }

  keep(id: string, { owed, until = 0 }: { owed?: boolean; until?: number }): void {
    const row = this.#rows.byId(id)
    if (row) this.#rows.amend(row, { owed: owed ?? row.owed, keepUntil: Math.max(row.keepUntil, until) })
  }

  /** The one ownership check: only the holder of the current token writes. */
  #fenced(attempt: WorkerRecord, write: (row: Row) => unknown): boolean {
    const row = this.#rows.heldBy(attempt)
    if (!row) return false
    write(row)
    return true
  }

  #refusal({ draft: { name, scope }, limits }: StartRequest): StartResult | undefined {
    const limit = limits.maxActivePerScope
    if (limit < Infinity) {
      const active = this.#active.all({ name, scope, limit })
      if (active.length >= limit) return { refused: 'maxActivePerScope', activeId: active[0]?.id }
    }
    const used = this.#tallies.usage(name)
    const refused = (['queued', 'stored', 'storedSize'] as const).find((one) => used[one] >= limits[one])
    return refused && { refused }
  }
}
