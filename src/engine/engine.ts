import type { Logger } from '../support/logger.js'
import type { Draft, Progress, StoredError, WorkerRecord, WorkerState } from './record.js'

/**
 * Storage and queue. Each method is atomic across processes, and rejects with `UnavailableError`
 * when storage is out of reach. A read sees every write that had returned, in any process.
 *
 * By itself an engine also recovers the attempts of dead runners, fires schedules, and deletes
 * records past `keepUntil` in small batches.
 */
export interface Engine {
  /** Gives the key's latest run if it `stands`; otherwise makes one, unless a limit refuses. */
  start(request: StartRequest): Promise<StartResult>
  find(key: string): Promise<Found>
  get(id: string): Promise<WorkerRecord | undefined>
  /** The `rev` of each of `ids` that exists. */
  revisions(ids: string[]): Promise<Map<string, number>>

  /**
   * Begins attempts on up to `limit` due, defined Workers of one job, oldest first. Among them is one
   * suspect at most, and none unless `suspect`. Fewer than `limit` means that none is left for now:
   * the engine calls `host.available` when that may have changed. A Worker that was delayed or has
   * come back to the queue may be out of its turn.
   */
  claim(name: string, limit: number, suspect: boolean): Promise<WorkerRecord[]>
  /** Begins an attempt on a wrapped Worker, if it is queued and due. */
  claimWrapped(id: string): Promise<WorkerRecord | undefined>

  // An attempt writes with the record that its claim gave. False means that its token is no longer good.
  saveProgress(attempt: WorkerRecord, progress: Progress): Promise<boolean>
  /** Also sets `recoveries` to 0. The first value under a name stays. */
  saveStep(attempt: WorkerRecord, name: string, value: string): Promise<boolean>
  /** A success also cuts `keepUntil` of the key's earlier successes to `linger` from now. */
  settle(attempt: WorkerRecord, outcome: Outcome): Promise<boolean>

  /** In the order they were stored. They last as long as the record. */
  steps(id: string): Promise<Step[]>
  /** Gives the Worker as it then is. A finished one is left alone. */
  cancel(id: string): Promise<WorkerRecord | undefined>
  /** Deletes every run of a key, or only the one with `id`, and their steps. False if there was none. */
  remove(key: string, id?: string): Promise<boolean>
  /** Sets `owed`, or puts `keepUntil` off (never forward). Leaves `rev` alone. */
  keep(id: string, change: { owed?: boolean; until?: number }): Promise<void>
  /** Declares a schedule for as long as this process lives. */
  schedule(schedule: Schedule): void

  /** Newest first. */
  list(query: ListQuery): Promise<{ records: WorkerRecord[]; cursor: string | undefined }>
  /** A queued Worker's place among its job's due ones, from 1. */
  position(record: WorkerRecord): Promise<number | undefined>
  /** Stored Workers by job and state, without zeroes. Costs the same at any number of records. */
  counts(): Promise<Count[]>
  /** Finishes since a time, summed into buckets that start at multiples of `step` (whole minutes). */
  history(query: { since: number; step: number; name?: string }): Promise<Bucket[]>
  runners(): Promise<RunnerInfo[]>
  /** The schedules that a live process declares. */
  schedules(): Promise<ScheduleInfo[]>

  /** Every attempt has been settled or given up by now. Leaves nothing that holds the process open. */
  close(): Promise<void>
}

/** What the `engine` option takes. */
export interface EngineFactory {
  /** Returns at once, and calls the host only later. */
  open(host: EngineHost): Engine
}

/** The process's side of an engine. None of its callbacks throws. */
export interface EngineHost {
  logger: Logger
  /** How long a silent runner keeps its attempts; unset for the engine's default. */
  lease: number | undefined
  /** What this process can run. It grows as jobs are defined. */
  describe(): { jobs: string[]; concurrency: number }
  /** Whether anything in this process waits to hear of a change. */
  watching(): boolean
  /** This process made a Worker or changed its state. Called once for each, before the method resolves. */
  moved(record: WorkerRecord): void
  /** A Worker changed in any other way or process, or was deleted. Without an id, any may have. */
  changed(id?: string): void
  /** A claim for this job may now give something. Without a name, for any job. */
  available(name?: string): void
}

export interface StartRequest {
  draft: Draft
  delay?: number
  /** Makes a new run even though the latest has not expired: if it is finished and has this id, or any id. */
  replace?: string | true
  /** Each counts the Workers of the draft's job alone, and refuses once it is reached. May be `Infinity`. */
  limits: { maxActivePerScope: number; queued: number; stored: number; storedSize: number }
}

export type StartResult =
  { record: WorkerRecord } | { refused: keyof StartRequest['limits']; activeId?: string }

/** The runs of one key that matter, expired or not. */
export interface Found {
  latest: WorkerRecord | undefined
  /** The latest that succeeded. */
  good: WorkerRecord | undefined
}

export type Outcome = { progress?: Progress } & (
  | { type: 'succeeded'; result: Uint8Array }
  | { type: 'failed'; error: StoredError }
  | { type: 'retry'; error: StoredError; delay: number }
  | { type: 'released' }
)

export interface Step {
  name: string
  value: string
  storedAt: number
}

export interface ListQuery {
  name?: string
  state?: WorkerState
  limit: number
  /** From an earlier page. A malformed one is a `TypeError`. */
  cursor?: string
  /** Leaves `input` empty and `result` null, as they may be large. */
  brief?: boolean
}

export interface Count {
  name: string
  state: WorkerState
  count: number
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
  concurrency: number
  startedAt: number
  seenAt: number
}

export interface ScheduleInfo {
  /** A digest of the key and the timing, so a changed timing is a new schedule. */
  id: string
  name: string
  input: string
  timing: { cron: string; timezone?: string } | { every: number }
  nextAt: number
}

/** A tick is one start, however many processes declare the schedule and however many ticks were missed. */
export interface Schedule extends Omit<ScheduleInfo, 'nextAt'> {
  /** The first tick after a time. A new `every` schedule also ticks at once. */
  next(time: number): number
  request(): StartRequest
}
