import { and, desc, eq, inArray, lt, sql } from 'drizzle-orm'
import { type Filter, type ListPage, type ListQuery, statesIn } from '../queries.js'
import { boundLimit } from './commands.js'
import type { Connection } from './connection.js'
import type { Counts } from './counts.js'
import type { Db } from './driver.js'
import { IS_PERSONAL, ROW, tagged, workers } from './schema.js'

const { placeholder } = sql

/** Pages of the Workers that match a filter. */
export class Lists {
  readonly #db: Db
  readonly #counts: Counts
  readonly #newest
  readonly #resultSizes

  constructor({ db }: Connection, counts: Counts) {
    this.#counts = counts
    this.#db = db
    // SQLite knows the length of a blob without reading it.
    this.#resultSizes = db
      .select({ size: sql<number>`coalesce(length(result), 0)` })
      .from(workers)
      .where(sql`${workers.seq} in (select value from json_each(${placeholder('page')}))`)
      .orderBy(desc(workers.seq))
      .prepare()
    const group = and(eq(workers.name, placeholder('name')), eq(workers.state, placeholder('state')))
    const inScope = sql`(${placeholder('scope')} is null or scope = ${placeholder('scope')})`
    this.#newest = db
      .select({ seq: workers.seq })
      .from(workers)
      .where(and(group, inScope, lt(workers.seq, placeholder('before'))))
      .orderBy(desc(workers.seq))
      .limit(boundLimit)
      .prepare()
  }

  /** Merges the newest of each job, or of each job and state, so that few indexes serve every filter. */
  list(query: ListQuery): ListPage {
    const { name, scope, tag, limit, cursor, brief, maxResultBytes } = query
    const before = cursor === undefined ? Number.MAX_SAFE_INTEGER : Number(cursor)
    const groups = this.#counts
      .all()
      .filter((group) => (name ?? group.name) === group.name && statesIn(query).includes(group.state))
    const newest =
      scope || tag
        ? [...new Set(groups.map((group) => group.name))].map((job) =>
            this.#newestOfJob(job, query, before, limit + 1),
          )
        : groups.map((group) =>
            this.#newest.values({ ...group, scope: scope ?? null, before, limit: limit + 1 }),
          )
    const found = (newest.flat(2) as number[]).sort((a, b) => b - a)
    const page = this.#within(maxResultBytes, found.slice(0, limit))
    const omitted = {
      ...((brief || maxResultBytes !== undefined) && { input: sql<string>`''` }),
      ...(brief && { result: sql<null>`null` }),
    }
    const records = this.#db
      .select({ ...ROW, ...(omitted as object) })
      .from(workers)
      .where(inArray(workers.seq, page))
      .orderBy(desc(workers.seq))
      .all()
    return {
      records,
      cursor: found.length > page.length ? String(page.at(-1)) : undefined,
      cursors: page.map(String),
    }
  }

  /** Walks the index of a personal scope, or else of the tag. The plus signs keep SQLite from picking another. */
  #newestOfJob(name: string, { state, scope, tag }: Filter, before: number, limit: number): unknown[][] {
    const inState = state ? sql`and +state in ${statesIn({ state })}` : sql``
    if (scope) {
      const hasTag = tag
        ? sql`and exists (select 1 from ${tagged} where worker = seq and tag = ${tag})`
        : sql``
      return this.#db.values(sql`select seq from ${workers} indexed by hono_worker_by_scope
        where name = ${name} and scope = ${scope} and ${IS_PERSONAL} and seq < ${before} ${inState} ${hasTag}
        order by seq desc limit ${limit}`)
    }
    const isPublic = scope === '' ? sql`and +scope = ''` : sql``
    return this.#db.values(sql`select worker from ${tagged} cross join ${workers} on seq = worker
      where tag = ${tag} and ${tagged.name} = ${name} and worker < ${before} ${inState} ${isPublic}
      order by worker desc limit ${limit}`)
  }

  /** The start of `page`, up to the record whose result takes it to `maxBytes`. */
  #within(maxBytes: number | undefined, page: number[]): number[] {
    if (maxBytes === undefined) return page
    let total = 0
    const last = this.#resultSizes.all({ page: JSON.stringify(page) }).findIndex(({ size }) => {
      total += size
      return total >= maxBytes
    })
    return last < 0 ? page : page.slice(0, last + 1)
  }
}
