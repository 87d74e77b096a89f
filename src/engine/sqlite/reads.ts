import { and, asc, count, desc, eq, inArray, type SQL, sql } from 'drizzle-orm'
import type { LatestRuns, Step } from '../record.js'
import { boundLimit, compile, type Statement } from './commands.js'
import type { Connection } from './connection.js'
import { IS_LATER_SUCCESS, ROW, type Row, steps, workers } from './schema.js'

const { placeholder } = sql

const newestOf = (...rows: (Row | undefined)[]): Row | undefined =>
  rows.reduce((newest, row) => (row && row.seq > (newest?.seq ?? 0) ? row : newest))

/** Reads of particular Workers. */
export class Reads {
  readonly #byId: Statement<Row>
  readonly #bySeq: Statement<Row>
  readonly #ofKey: Statement<Row>
  readonly #newestOfAnyVersion: Statement<Row>
  readonly #successOfFamily: Statement<Row>
  readonly #laterSuccess: Statement<Row>
  readonly #oldest: Statement<Row>
  readonly #revisions
  readonly #step
  readonly #lastSteps
  readonly #stepCount

  constructor({ client, db }: Connection) {
    const { seq, id, key, state, keepUntil } = workers
    const brief = { seq, id, key, state, keepUntil }
    const newest = (where: SQL | undefined): Statement<Row> =>
      compile(client, workers, db.select(ROW).from(workers).where(where).orderBy(desc(seq)), ROW)
    const briefly = (where: SQL | undefined, order: SQL): Statement<Row> =>
      compile(client, workers, db.select(brief).from(workers).where(where).orderBy(order), brief)
    const hasKey = eq(key, placeholder('key'))
    const hasFamily = eq(workers.family, placeholder('family'))

    this.#byId = newest(eq(id, placeholder('id')))
    this.#bySeq = newest(eq(seq, placeholder('seq')))
    this.#ofKey = newest(hasKey)
    const last = (where: SQL): SQL => sql`coalesce((select max(seq) from ${workers} where ${where}), 0)`
    const lastOfEach = [hasKey, eq(key, placeholder('family')), hasFamily].map(last)
    this.#newestOfAnyVersion = newest(sql`seq = max(${sql.join(lastOfEach, sql`, `)})`)
    this.#successOfFamily = newest(and(hasFamily, eq(state, 'succeeded')))
    this.#laterSuccess = briefly(and(hasKey, IS_LATER_SUCCESS), desc(seq))
    this.#oldest = briefly(hasKey, asc(seq))
    this.#revisions = db
      .select({ id, rev: workers.rev })
      .from(workers)
      .where(sql`${id} in (select value from json_each(${placeholder('ids')}))`)
      .prepare()

    const step = { name: steps.name, value: steps.value, storedAt: steps.storedAt }
    const ofWorker = eq(
      steps.worker,
      db
        .select({ seq })
        .from(workers)
        .where(eq(id, placeholder('id'))),
    )
    // Sorting the rowids first keeps the values of the other steps from being read.
    const newestSteps = db
      .select({ rowid: sql`rowid` })
      .from(steps)
      .where(ofWorker)
      .orderBy(sql`rowid desc`)
      .limit(boundLimit)
    this.#step = db
      .select(step)
      .from(steps)
      .where(and(ofWorker, eq(steps.name, placeholder('name'))))
      .prepare()
    this.#lastSteps = db
      .select(step)
      .from(steps)
      .where(inArray(sql`rowid`, newestSteps))
      .orderBy(sql`rowid`)
      .prepare()
    this.#stepCount = db.select({ count: count() }).from(steps).where(ofWorker).prepare()
  }

  readonly byId = (id: string): LatestRuns => ({ latest: this.#byId.get({ id }), lastSuccess: undefined })

  readonly byKey = (key: string): { latest: Row | undefined; lastSuccess: Row | undefined } => {
    const latest = this.#ofKey.get({ key })
    if (latest?.state === 'succeeded') return { latest, lastSuccess: latest }
    const earlier = latest && !latest.firstRun ? this.lastSuccess(key) : undefined
    return { latest, lastSuccess: earlier && this.#bySeq.get(earlier) }
  }

  ofAnyVersion(key: string, family: string): LatestRuns {
    const successes = [key, family].map((one) => this.byKey(one).lastSuccess)
    return {
      latest: this.newest(key, family),
      lastSuccess: newestOf(...successes, this.#successOfFamily.get({ family })),
    }
  }

  /** Of any version. The runs that have no version have the family as their key. */
  newest(key: string, family: string): Row | undefined {
    return this.#newestOfAnyVersion.get({ key, family })
  }

  /** Gives a few columns only. A first run is in no index of successes, but stays its key's oldest. */
  lastSuccess(key: string): Pick<Row, 'seq' | 'id' | 'key' | 'keepUntil'> | undefined {
    const row = this.#laterSuccess.get({ key }) ?? this.#oldest.get({ key })
    return row?.state === 'succeeded' ? row : undefined
  }

  revisions(ids: string[]): Map<string, number> {
    return new Map(this.#revisions.values({ ids: JSON.stringify(ids) }) as [string, number][])
  }

  step(id: string, name: string): Step | undefined {
    return this.#step.get({ id, name })
  }

  lastSteps(id: string, limit: number): { steps: Step[]; count: number } {
    const last = this.#lastSteps.all({ id, limit: Math.min(limit, Number.MAX_SAFE_INTEGER) })
    return {
      steps: last,
      count: last.length < limit ? last.length : Number(this.#stepCount.get({ id })?.count),
    }
  }
}
