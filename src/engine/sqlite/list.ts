// Pages of the Workers that match a filter.
import { and, desc, inArray, lt, sql } from 'drizzle-orm'
import { type Filter, type ListPage, type ListQuery, statesIn } from '../queries.js'
import { boundLimit, given, matching } from './commands.js'
import type { Connection } from './connection.js'
import type { Counts } from './counts.js'
import { IS_PERSONAL, ROW, tagged, workers } from './schema.js'

/** A list merges the newest of each job, or of each job and state, so that few indexes serve every filter. */
export function lister({ db, prepare }: Connection, counts: Counts): (query: ListQuery) => ListPage {
  const { seq } = workers
  const inScope = sql`(${given('scope')} is null or scope = ${given('scope')})`
  const inGroup = and(matching(workers, 'name', 'state'), inScope, lt(seq, given('before')))
  const newest = prepare(db.select({ seq }).from(workers).where(inGroup).orderBy(desc(seq)).limit(boundLimit))
  const onPage = sql`${seq} in (select value from json_each(${given('page')}))`
  // SQLite knows the length of a blob without reading it.
  const size = sql<number>`coalesce(length(result), 0)`
  const resultSizes = prepare(db.select({ size }).from(workers).where(onPage).orderBy(desc(seq)))

  /** Walks the index of a personal scope, or else of the tag. The plus signs keep SQLite from picking another. */
  function newestOfJob(
    name: string,
    { state, scope, tag }: Filter,
    before: number,
    limit: number,
  ): { seq: number }[] {
    const inState = state ? sql`and +state in ${statesIn({ state })}` : sql``
    if (scope) {
      const hasTag = tag
        ? sql`and exists (select 1 from ${tagged} where worker = seq and tag = ${tag})`
        : sql``
      return db.all(sql`select seq from ${workers} indexed by hono_worker_by_scope
        where name = ${name} and scope = ${scope} and ${IS_PERSONAL} and seq < ${before} ${inState} ${hasTag}
        order by seq desc limit ${limit}`)
    }
    const isPublic = scope === '' ? sql`and +scope = ''` : sql``
    return db.all(sql`select seq from ${tagged} cross join ${workers} on seq = worker
      where tag = ${tag} and ${tagged.name} = ${name} and worker < ${before} ${inState} ${isPublic}
      order by worker desc limit ${limit}`)
  }

  /** The start of `page`, up to the record whose result takes it to `maxBytes`. */
  function within(maxBytes: number | undefined, page: number[]): number[] {
    if (maxBytes === undefined) return page
    let total = 0
    const last = resultSizes.all({ page: JSON.stringify(page) }).findIndex(({ size }) => {
      total += size
      return total >= maxBytes
    })
    return last < 0 ? page : page.slice(0, last + 1)
  }

  return (query) => {
    const { name, scope, tag, limit, cursor, brief, maxResultBytes } = query
    const before = cursor === undefined ? Number.MAX_SAFE_INTEGER : Number(cursor)
    const groups = counts
      .all()
      .filter((group) => (name ?? group.name) === group.name && statesIn(query).includes(group.state))
    const jobs = [...new Set(groups.map((group) => group.name))]
    const candidates =
      scope || tag
        ? jobs.flatMap((job) => newestOfJob(job, query, before, limit + 1))
        : groups.flatMap((group) => newest.all({ ...group, scope: scope ?? null, before, limit: limit + 1 }))
    const found = candidates.map((row) => row.seq).sort((a, b) => b - a)
    const page = within(maxResultBytes, found.slice(0, limit))
    const omitted: object = {
      ...((brief || maxResultBytes !== undefined) && { input: sql`''` }),
      ...(brief && { result: sql`null` }),
    }
    const rows = db.select({ ...ROW, ...omitted }).from(workers)
    return {
      records: rows.where(inArray(seq, page)).orderBy(desc(seq)).all(),
      cursor: found.length > page.length ? String(page.at(-1)) : undefined,
      cursors: page.map(String),
    }
  }
}
