// The plain values that several dashboard pages are drawn from. Times are epoch milliseconds.

export type WorkerState = 'queued' | 'running' | 'succeeded' | 'failed' | 'cancelled'

/** How many Workers are in each state, in the order of a Worker's life. */
export type StateCounts = Record<WorkerState, number>

export interface Progress {
  done?: number
  total?: number
  message?: string
}

export interface ErrorDetails {
  name: string
  message: string
  stack?: string
  code?: string | number
  cause?: ErrorDetails
}

export interface PastAttempt {
  attempt: number
  startedAt: number
  endedAt: number
  cause: 'error' | 'crash' | 'shutdown' | 'wait'
  message?: string
}

export interface WorkerSummary {
  isSubmission: boolean
  id: string
  name: string
  kind: 'defined' | 'wrapped'
  /** A digest, or `''` for public. */
  scope: string
  tags: string[]
  state: WorkerState
  attempt: number
  /** Its attempts, without those that went on after a wait. */
  tries: number
  progress: Progress
  error: ErrorDetails | null
  past: PastAttempt[]
  /** The id of the runner that has, or had, its latest attempt. */
  runner: string | null
  createdAt: number
  runAt: number
  startedAt: number | null
  finishedAt: number | null
  /** The latest attempt's length so far, without its waits for sent values. */
  worked: number
  /** It holds no slot, as it waits for `wait`, or else for another Worker. */
  waiting: boolean
  wait: Wait | undefined
}

/** A call of `job.waitFor()`. */
export interface Wait {
  name: string
  label?: string
  since: number
  /** When it times out, if ever. */
  until: number | undefined
}

/** The cap that a queue or a Worker is waiting for, as a runner has set it. */
export type CapInTheWay =
  { cap: 'maxRunning' | 'maxRunningPerScope'; limit: number } | { cap: 'rate'; limit: number; per: number }

export type BlockedJob = CapInTheWay & { name: string }

/** A job that has `count` queued Workers, and no process to run them. */
export interface JobWithoutRunner {
  name: string
  count: number
}

/** The Workers that finished in one step of a chart. */
export interface Bucket {
  at: number
  succeeded: number
  failed: number
  cancelled: number
  totalTime: number
  longestTime: number
}

export interface Runner {
  id: string
  host: string
  pid: number
  jobs: string[]
  concurrency: number
  startedAt: number
  seenAt: number
}
