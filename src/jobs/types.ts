import type { Progress, WorkerState } from '../engine/record.js'

export type AbortedBy = 'cancel' | 'reset' | 'timeout' | 'shutdown' | 'lease' | 'failure' | 'wait'

/** What a job is handed beside its input. In a wrapped handler it is `c.var.job`. */
export interface Job {
  /** The Worker's id. */
  readonly id: string
  /** 1 at first, and one more after each retry, crash or shutdown, and after a defined job's `waitFor`. */
  readonly attempt: number
  /** Aborts whenever the attempt ends without a result. */
  readonly signal: AbortSignal
  /**
   * Why `signal` has aborted, once it has. `'lease'` means that the attempt was given up for dead,
   * `'failure'` that it threw, called `fail()` or passed a limit, and `'wait'` that `waitFor` has suspended it.
   *
   * @example
   * if (job.abortedBy === 'cancel') await deleteDraft(job.id)
   */
  readonly abortedBy?: AbortedBy | undefined
  /**
   * Updates the loading page. Fields left out keep their value. Call it as often as you like.
   *
   * @example
   * job.progress({ done: 40, total: 100, message: 'Adding up' })
   */
  progress(progress: Progress): void
  /**
   * Adds to the output on the loading page, always as text. Bytes are read as UTF-8, and colour and cursor
   * codes are dropped. A new attempt starts with none.
   *
   * @example
   * for await (const token of answer) job.write(token)
   */
  write(text: string | Uint8Array): void
  /**
   * Runs `fn` and stores its value. A later attempt gets that value, and skips `fn`.
   *
   * @example
   * const rows = await job.step('fetch', () => fetchRows(month), { label: 'Fetching orders', retries: 2 })
   */
  step<T>(name: string, fn: () => T | Promise<T>, options?: StepOptions): Promise<T>
  /**
   * Resolves to the value that `workers.send()` gives under this name, before or after the call. A defined job's attempt
   * ends here, and a new one resumes from its steps. A wrapped handler waits in memory.
   *
   * @example
   * const video = await job.waitFor<Video>('rendered', { label: 'Rendering your video' })
   */
  waitFor<T = unknown>(name: string, options?: WaitForOptions): Promise<T>
  /**
   * Ends the attempt as a throw would, from a callback whose throw would not reach us. It aborts `signal`.
   *
   * @example
   * return stream(c, writeRows, async (error) => c.var.job.fail(error))
   */
  fail(error: unknown): void
}

export interface StepOptions {
  /** Lists the step on the loading page, under these words. A step's name is never shown there. */
  label?: string
  /** Further tries of this step alone after a throw, with the job's `backoff`. Default: 0. */
  retries?: number
}

export interface WaitForOptions {
  /** Milliseconds after which the wait throws a `TimeoutError`. Default: a day. */
  timeout?: number
  /** What the loading page says meanwhile. A wait's name is never shown there. */
  label?: string
}

export type JobFunction<Input, Result> = (input: Input, job: Job) => Result | Promise<Result>

/** Node's `Readable`, as an app that has no types for Node can name it. */
interface NodeReadable extends AsyncIterable<unknown> {
  pipe: unknown
  readableEnded: boolean
}

/** Gives `Then` if what a job returns is known to be a `Readable`. `any` and `never` are not. */
export type IfReadable<Returned, Then, Else> = 0 extends 1 & Returned
  ? Else
  : [Returned] extends [never]
    ? Else
    : [Returned] extends [NodeReadable]
      ? Then
      : Else

/** What callers get for what a job returns. */
export type ResultOf<Returned> = IfReadable<Returned, ReadableStream<Uint8Array>, Returned>

/** What a job threw, as plain data. */
interface ErrorData {
  name: string
  message: string
  stack?: string
  code?: string | number
  cause?: ErrorData
}

/** A snapshot of one run. */
export interface Worker<Result = unknown> {
  id: string
  name: string
  state: WorkerState
  progress: Progress
  /** Set once it has succeeded. A wrapped handler's is `{ status, headers, body }`, with a stream for a very large body. */
  result: Result | undefined
  /** The latest attempt's error, while it is retried and once it has failed. */
  error: ErrorData | undefined
  /** Attempts begun: 0 until it first runs. */
  attempt: number
  /** What the job's `meta` option gave when the Worker was started. */
  meta: unknown
  tags: string[]
  createdAt: Date
  /** When the latest attempt began. */
  startedAt: Date | undefined
  finishedAt: Date | undefined
  /** When its outcome is no longer reused. Unset until the finish, and if that is never. */
  expiresAt: Date | undefined
  /** Where a submission is followed: its path, and our own parameter. Other Workers have none. */
  url?: string | undefined
}

/** Durations are milliseconds. */
export interface JobOptions {
  /** How long a result is reused, from the finish. `0` shows it once, `Infinity` keeps it. Default: 1 hour. */
  ttl?: number
  /** How long past `ttl` visitors get the old page while one run refreshes it. Default: 0. */
  staleWhileRevalidate?: number
  /** How long a failed or cancelled Worker stays so. Too short, and refreshes hammer a broken job. Default: 1 minute. */
  failureTtl?: number
  /** How long a finished Worker stays reachable by id however short its `ttl`, for slow tabs and clients. Default: 5 minutes. */
  linger?: number
  /** Further attempts after a throw or a timeout. Default: 0. */
  retries?: number
  /**
   * The wait before the first retry. It doubles each time up to 5 minutes, less a random part of up to
   * a half. A function of the number of failures so far gives the exact wait. Default: 1 second.
   */
  backoff?: number | ((failures: number) => number)
  /** The time that one attempt may take. Default: none. */
  timeout?: number
  /** How many of this job one process runs at once. Default: no limit of its own; for a thread job, the number of cores. */
  concurrency?: number
  /** How many Workers of this job one scope may have queued or running. One more is refused with 429. Default: no limit. */
  maxActivePerScope?: number
  /** How many attempts of this job run at once, across processes. The rest queue. One that waits does not count. Default: no limit. */
  maxRunning?: number
  /** The same, for each scope. Default: no limit. */
  maxRunningPerScope?: number
  /** At most `limit` attempts of this job begin in any `per` milliseconds, across processes. The rest queue. Default: no limit. */
  rate?: { limit: number; per: number }
  /** An unfinished Worker that only requests have asked for is reset once none has for this long. Default: never. */
  abandonAfter?: number
  /** Part of each Worker's identity. Change it when stored results no longer fit the code. Default: none. */
  version?: string
}

export interface DefineOptions<Input> extends JobOptions {
  /** Gives the words by which `workers.reset({ tag })` and `workers.list({ tag })` find this input's Worker. */
  tags?(input: Input): readonly string[]
  /** Gives the Worker's `meta`: a value of up to 4 KiB, such as a title for a list. It may be async. */
  meta?(input: Input): unknown
}

/** Sizes are bytes. */
export interface Limits {
  /** An input with more text and bytes than this, apart from its files, is refused with 413. Default: 1 MiB. */
  inputSize?: number
  /** An input whose files are larger together is refused with 413. Default: 64 MiB. */
  fileSize?: number
  /** A more deeply nested input is refused with 413. Default: 64. */
  inputDepth?: number
  /** A larger result or step value fails its Worker. Default: 32 MiB. */
  resultSize?: number
  /**
   * A larger response or stream fails its Worker, as does one over a `resultSize` that you have set.
   * Default: 1 GiB, or 128 MiB on Redis.
   */
  streamSize?: number
  /** Only the latest this much of a run's output is kept. Default: 1 MiB. */
  outputSize?: number
  /** Queued Workers of one job. Past it, a scope that has any queued is refused with 503. Default: 10,000. */
  queued?: number
  /** Stored Workers of one job, in any state. Past it, new ones are refused with 503. Default: 100,000. */
  stored?: number
  /** Inputs, steps and results of one job together. Past it, new Workers get 503, and running ones fail. Default: 2 GiB. */
  storedSize?: number
  /** Requests that one process holds open. Past it, pages poll briefly. Default: 10,000. */
  heldPolls?: number
}

/** Who shares a Worker, such as a user's id. `'public'` is everyone. */
export type Scope = string | number | bigint

export type Timing = { cron: string; timezone?: string; every?: never } | { every: number; cron?: never }

/** An event fires in the process that caused it. */
export type WorkerEvent = 'queued' | 'started' | 'retrying' | 'succeeded' | 'failed' | 'cancelled'
