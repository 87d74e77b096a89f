// The seam between the engine's rules and a database. A store keeps data and makes writes atomic. What to write,
// and when, is decided by the files beside this one. `test/store/` is the suite that every store passes.

import { UnavailableError } from '../support/errors.js'
import type { Logger } from '../support/logger.js'
import type { Cap, Caps } from './caps.js'
import type { AppendOptions, Chunk, LargeValue, LargeValueKind } from './chunks.js'
import type { Patch } from './lifecycle.js'
import type { Refusal, Saved, StartLimits } from './limits.js'
import type { Queries, RunnerInfo, ScheduleInfo } from './queries.js'
import type { LatestRuns, Step, WorkerRecord } from './record.js'

/**
 * Each operation is atomic across processes, and rejects with `UnavailableError` when the database is out of reach.
 * A read sees every write that has returned, in any process.
 */
export interface Store extends StoreQueries {
  get(id: string): Promise<WorkerRecord | undefined>
  /** With `family`, it looks at the runs of every version: those of `key`, and those of that family. */
  find(key: string, family?: string): Promise<LatestRuns>
  /** The value of one of a Worker's steps. */
  step(id: string, name: string): Promise<Step | undefined>
  insert(record: WorkerRecord, guards: InsertGuards): Promise<Inserted>
  update(change: Change): Promise<Updated>
  /** Deletes Workers with their steps, and releases their large values. Gives their ids. */
  remove(runs: Runs): Promise<string[]>
  /**
   * Applies `lifecycle.claimed` to due, defined Workers of one job. They stand in lines, one for each scope and value of
   * `background`. The lines take turns, and within one, `runAt` and then age decide. A claim costs the same however many
   * lines there are, and however many Workers it may not take.
   */
  claim(request: ClaimRequest): Promise<Claimed>

  /** With `owner`, the write is checked against that attempt's token. Without, the chunk is staged for `insert`. */
  putChunk(chunk: Chunk, owner?: AppendOptions & { attempt: WorkerRecord }): Promise<Saved>
  readChunk(id: string, offset: number): Promise<Uint8Array | undefined>
  retainChunks(id: string, duration: number): Promise<void>
  unstageChunks(id: string): Promise<void>

  /** Writes this process's entry among the runners. Unless `renew`, an entry that is there may be left as it is. */
  beat(self: RunnerInfo, renew: boolean): Promise<Pulse>
  /** Deletes a runner's entry. With a `stamp`, it does so only if the runner has written no heartbeat since. */
  evict(runner: Pick<RunnerSign, 'id'> & Partial<RunnerSign>): Promise<boolean>
  /** Stores a schedule with its next tick. From then on, `insert` refuses the tick that it has left. */
  advanceTick(tick: Tick): Promise<void>
  /** Deletes a small batch of the Workers that are past `keepUntil` at `now`, and of released large values. */
  sweep(now: number): Promise<{ ids: string[]; more: boolean }>
  /** Deletes these schedules, and the store's own leftovers. It also resets `Pulse.latest`, if that is still `latest`. */
  tidy(what: { schedules: string[]; latest?: number }): Promise<void>
  /** Only for a database that the app may be in a transaction with: each operation that `work` calls uses that alone. */
  within?<T>(tx: unknown, work: () => Promise<T>): Promise<T>
  /** It leaves nothing that holds the process open. */
  close(): Promise<void>
}

interface StoreQueries extends Queries {
  /** The `rev` of each of `ids` that exists. */
  revisions(ids: string[]): Promise<Map<string, number>>
  /** Gives 0 for a schedule that is not stored. */
  nextTick(id: string): Promise<number>
  /** Every stored schedule, declared or not, in any order. */
  schedules(): Promise<ScheduleInfo[]>
}

/** The engine's side of a store. None of its callbacks throws. */
export interface StoreHost {
  logger: Logger
  /** This process's id among the runners. */
  runner: string
  lease: number
  /** Whether anything in this process waits to hear of a change. */
  watching(): boolean
  /** Another process has changed or deleted a Worker. Without an id, it may have been any. */
  recordChanged(id?: string): void
  /**
   * A claim for this job may now give something. Without a name, a claim for any job may. After a cap has refused this
   * process, a store calls it as soon as any process, this one too, may have freed a place.
   */
  workAvailable(name?: string): void
  /** The store has its database back, which may have lost anything meanwhile. */
  reconnected(): void
}

/** The database is out of reach, and the store has told the log so. */
export class OutageError extends UnavailableError {}

export interface InsertGuards {
  /** The newest run of the record's key and family is in the way, unless it has this id. */
  replaces?: string
  limits: StartLimits
  /** The new Worker takes this staged value. Its size counts against `limits.storedSize`. */
  largeInput?: LargeValue
  /** One tick makes one Worker at most. */
  tick?: Tick
  /** Only says what would happen. */
  dryRun?: boolean
}

/** `'fired'`: the tick has made its Worker already. `inTheWay` is unset if that run has just been deleted. */
export type Inserted = true | 'fired' | Refusal | { inTheWay: WorkerRecord | undefined }

export interface Tick {
  /** As it is to be stored, with the time of the tick after this one. */
  schedule: ScheduleInfo
  /** What `nextTick` gave. */
  from: number
}

export interface Change {
  /** The Worker as it was read. `expect` has to rule out a change to any field that `patch` was made from. */
  record: WorkerRecord
  patch: Patch
  /** The change leaves `rev` alone, and other processes are not told of it. */
  quiet?: boolean

  // The change is made only if all of this holds.
  expect: Partial<
    Pick<WorkerRecord, 'rev' | 'state' | 'attempt' | 'token' | 'recoveries' | 'keepUntil' | 'key'>
  >
  /** The Worker's runner has no entry. */
  orphaned?: boolean
  /** The job's stored size is below this. */
  storedSize?: number
  /**
   * `Room` has a place for the Worker, which is returning if it is running already. If not, the Worker is an asker until
   * it has a place, changes state, is deleted, or has not asked for `ASKER_KEPT`. A new attempt counts against the rate.
   */
  caps?: Caps

  // All of this is written with it.
  /** The first value under a name stays. */
  step?: Step
  /** The id of a large value that becomes `kept`. */
  keep?: string
  /** A staged value that the Worker takes, as `kept`. */
  adopt?: LargeValue
  release?: LargeValueKind[]
  /** Cuts `keepUntil` of the key's previous success to this. */
  retireBy?: number
}

/** The Worker as it then is, or the limit that refused. Nothing, if it is gone or not as expected. */
export type Updated = WorkerRecord | 'storedSize' | Cap | undefined

/** Every run of `key` and of `family`, which is `key` unless it is given. With `id`, only that run, and only if it has `key`. */
export interface Runs {
  key: string
  family?: string | null
  id?: string
}

export interface ClaimRequest {
  name: string
  limit: number
  /** One of the Workers may be a suspect. Otherwise none may. */
  suspect: boolean
  /** How many of the Workers may be `background` ones. */
  background: number
  /** Unset if the job has none. */
  caps?: Caps
}

export interface Claimed {
  records: WorkerRecord[]
  /** If there were fewer than `limit`: when to claim again, for a Worker that is not yet due. */
  nextAt?: number
  /** If there were fewer than `limit`: a cap that may have kept a due Worker back. One on the whole job comes first. */
  blockedBy?: Cap
}

/** What a heartbeat has seen. */
export interface Pulse {
  /** The database's clock. */
  now: number
  /** The latest time that any process's clock has put in storage. */
  latest: number
  runners: RunnerSign[]
  /** This process had no entry. */
  wasMissing: boolean
  /** The jobs that have a Worker due, if news of that could have been lost. */
  due: string[]
  mayHaveGarbage: boolean
  /** Nothing is due or running in any process, and this one will be told when that changes. So it may beat seldom. */
  idle: boolean
}

export interface RunnerSign {
  id: string
  pid: number
  /** Changes with each heartbeat. */
  stamp: number
  /** The milliseconds since its last heartbeat. */
  silence: number
  lease: number
  /** Its process is known to have ended. */
  dead: boolean
}
