// Reads of particular Workers.
import { and, asc, count, desc, eq, inArray, type SQL, sql } from 'drizzle-orm'
import type { LatestRuns, Step } from '../record.js'
import { boundLimit, given, matching } from './commands.js'
import type { Connection } from './connection.js'
import { IS_LATER_SUCCESS, ROW, type Row, steps, workers } from './schema.js'

export type Reads = ReturnType<typeof readsOn>

type Brief = Pick<Row, 'seq' | 'id' | 'key' | 'keepUntil'>

const newestOf = (...rows: (Row | undefined)[]): Row | undefined =>
  rows.reduce((newest, row) => (row && row.seq > (newest?.seq ?? 0) ? row : newest))

export function readsOn({ db, prepare }: Connection) {
  const { seq, id, key, state, keepUntil, rev } = workers
  const newest = (where?: SQL) => prepare(db.select(ROW).from(workers).where(where).orderBy(desc(seq)))
  const briefly = (where: SQL | undefined, order: SQL) =>
    prepare(db.select({ seq, id, key, state, keepUntil }).from(workers).where(where).orderBy(order))
  const last = (where: SQL): SQL => sql`coalesce((select max(seq) from ${workers} where ${where}), 0)`
  const hasId = matching(workers, 'id')
  const hasKey = matching(workers, 'key')
  const hasFamily = matching(workers, 'family')

  const withId = newest(hasId)
  const withSeq = newest(matching(workers, 'seq'))
  const withKey = newest(hasKey)
  // The runs that have no version have the family as their key.
  const withoutVersion = sql`iif(${given('key')} = ${given('family')}, 0, ${last(eq(key, given('family')))})`
  const ofAnyVersion = newest(sql`seq = max(${last(hasKey)}, ${last(hasFamily)}, ${withoutVersion})`)
  const successOfFamily = newest(and(hasFamily, eq(state, 'succeeded')))
  const laterSuccess = briefly(and(hasKey, IS_LATER_SUCCESS), desc(seq))
  const oldest = briefly(hasKey, asc(seq))
  const isListed = sql`${id} in (select value from json_each(${given('ids')}))`
  const revisions = prepare(db.select({ id, rev }).from(workers).where(isListed))

  const ofWorker = eq(steps.worker, db.select({ seq }).from(workers).where(hasId))
  const rowid = sql`rowid`
  const stepsWhere = (where?: SQL) =>
    db.select({ name: steps.name, value: steps.value, storedAt: steps.storedAt }).from(steps).where(where)
  // Sorting the rowids first keeps the values of the other steps from being read.
  const newestSteps = db.select({ rowid }).from(steps).where(ofWorker).orderBy(desc(rowid)).limit(boundLimit)
  const step = prepare(stepsWhere(and(ofWorker, matching(steps, 'name'))))
  const lastSteps = prepare(stepsWhere(inArray(rowid, newestSteps)).orderBy(rowid))
  const stepCount = prepare(db.select({ count: count() }).from(steps).where(ofWorker))

  /** A first run is in no index of successes, but stays its key's oldest. */
  function lastSuccess(key: string): Brief | undefined {
    const row = laterSuccess.get({ key }) ?? oldest.get({ key })
    return row?.state === 'succeeded' ? row : undefined
  }

  function byKey(key: string): { latest: Row | undefined; lastSuccess: Row | undefined } {
    const latest = withKey.get({ key })
    if (latest?.state === 'succeeded') return { latest, lastSuccess: latest }
    const earlier = latest && !latest.firstRun ? lastSuccess(key) : undefined
    return { latest, lastSuccess: earlier && withSeq.get(earlier) }
  }

  return {
    byKey,
    lastSuccess,
    byId: (id: string): LatestRuns => ({ latest: withId.get({ id }), lastSuccess: undefined }),
    newestOfAnyVersion: (key: string, family: string): Row | undefined => ofAnyVersion.get({ key, family }),
    step: (id: string, name: string): Step | undefined => step.get({ id, name }),

    ofAnyVersion: (key: string, family: string): LatestRuns => ({
      latest: ofAnyVersion.get({ key, family }),
      lastSuccess: newestOf(
        byKey(key).lastSuccess,
        byKey(family).lastSuccess,
        successOfFamily.get({ family }),
      ),
    }),

    revisions: (ids: string[]): Map<string, number> =>
      new Map(revisions.all({ ids: JSON.stringify(ids) }).map(({ id, rev }) => [id, rev])),

    lastSteps(id: string, limit: number): { steps: Step[]; count: number } {
      const steps = lastSteps.all({ id, limit: Math.min(limit, Number.MAX_SAFE_INTEGER) })
      return { steps, count: steps.length < limit ? steps.length : Number(stepCount.get({ id })?.count) }
    },
  }
}
