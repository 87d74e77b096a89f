// What an engine can say about many Workers at once, to the dashboard and the metrics.
import { setImmediate as breathe } from 'node:timers/promises'
import type { Caps, Places } from './caps.js'
import { STATES, type Step, type WorkerRecord, type WorkerState } from './record.js'

export interface Queries {
  /** Newest first. */
  list(query: ListQuery): Promise<ListPage>
  /** A Worker's `limit` newest steps, in the order they were stored, and how many it has. */
  lastSteps(id: string, limit: number): Promise<{ steps: Step[]; count: number }>
  /**
   * A queued Worker's place among its job's due ones, from 1: its rank in its line, and as many of each other line.
   * With many lines, it is an estimate.
   */
  position(record: WorkerRecord): Promise<number | undefined>
  places(name: string): Promise<Places>
  /** Stored Workers by job and state, without zeroes. Costs the same at any number of records. */
  counts(): Promise<Count[]>
  /** Finishes since a time, summed into buckets that start at multiples of `step` (whole minutes). */
  history(query: HistoryQuery): Promise<Bucket[]>
  runners(): Promise<RunnerInfo[]>
  /** The schedules that a live process declares. */
  schedules(): Promise<ScheduleInfo[]>
}

/** A Worker has to match all that is given. A personal scope and a tag are indexed, so neither needs a scan. */
export interface Filter {
  name?: string
  /** One state, or any of several. */
  state?: WorkerState | readonly WorkerState[]
  /** A digest, or `''` for public. */
  scope?: string
  tag?: string
}

export const statesIn = ({ state = STATES }: Filter): WorkerState[] =>
  STATES.filter((one) => (typeof state === 'string' ? state === one : state.includes(one)))

export interface ListQuery extends Filter {
  limit: number
  /** From an earlier page. A malformed one is a `TypeError`. */
  cursor?: string
  /** Leaves `input` empty and `result` null, as they may be large. */
  brief?: boolean
  /** Leaves `input` empty, and ends the page early once its results have reached this many bytes. */
  maxResultBytes?: number
}

export interface ListPage {
  records: WorkerRecord[]
  /** Set if there are more. */
  cursor: string | undefined
  /** For each record, the cursor of a page that would end with it. */
  cursors: string[]
}

/** A cursor is the sequence number of the last Worker on its page. */
export function checkCursor(cursor: string | undefined): string | undefined {
  if (cursor !== undefined && !/^\d{1,15}$/.test(cursor)) {
    throw new TypeError('The cursor is not one that list() gave')
  }
  return cursor
}

export interface HistoryQuery {
  since: number
  step: number
  name?: string
}

export interface Count {
  name: string
  state: WorkerState
  count: number
  /** For `queued`: how many of them are `waiting`, unless none is. */
  waiting?: number
}

/** History is kept by the minute, for this long. */
export const HISTORY_KEPT = 7 * 24 * 60 * 60_000

export interface Bucket {
  at: number
  succeeded: number
  failed: number
  cancelled: number
  /** Sum and maximum of the last attempt's duration, over those that succeeded or failed. */
  totalTime: number
  longestTime: number
}

export interface RunnerInfo {
  /** As in the `runner` of its records. */
  id: string
  host: string
  pid: number
  jobs: string[]
  /** The `version` of each of those that has one. A runner of 0.2.0 does not say. */
  versions?: Record<string, string> | null
  /** The caps of each of those that has any. */
  caps?: Record<string, Caps> | null
  /** The ids of the schedules that it declares. */
  schedules: string[]
  concurrency: number
  startedAt: number
  seenAt: number
  /** `seenAt` on the database's clock, if that has one of its own. */
  beatAt?: number
}

export interface ScheduleInfo {
  /** A digest of the family and the timing, so a changed timing is a new schedule. */
  id: string
  name: string
  input: string
  timing: { cron: string; timezone?: string } | { every: number }
  nextAt: number
}

/** Others get their turn at the database between two pages. */
const PAGE = 200

/** Every Worker that matches, from the newest, a page at a time and without input or result. */
export async function* pagesOf(queries: Queries, filter: Filter): AsyncGenerator<WorkerRecord[]> {
  let cursor: string | undefined
  do {
    const page = await queries.list({ ...filter, cursor, limit: PAGE, brief: true })
    if (page.records.length > 0) yield page.records
    cursor = page.cursor
    if (cursor) await breathe()
  } while (cursor)
}
