export const STATES = ['queued', 'running', 'succeeded', 'failed', 'cancelled'] as const

export type WorkerState = (typeof STATES)[number]

/** Stands for `Infinity` in storage: the last instant that a `Date` can hold. */
export const NEVER = 8_640_000_000_000_000

/** How far a job has got. Without both `done` and `total` the bar is indeterminate. */
export interface Progress {
  done?: number
  total?: number
  message?: string
}

export interface StoredError {
  name: string
  message: string
  stack?: string
  code?: string | number
  cause?: StoredError
}

/** An attempt that ended with its Worker back in the queue. */
export interface PastAttempt {
  attempt: number
  startedAt: number
  endedAt: number
  cause: 'error' | 'crash' | 'shutdown' | 'wait'
  message?: string
}

export interface Step {
  name: string
  value: string
  storedAt: number
}

/** When a job was last retried, or a step of it, or a job that waits for it. */
export interface Retried {
  automatically?: number
  byHand?: number
}

/** What is kept of a wrapped POST, PUT, PATCH or DELETE. Its body and its query never are. */
export interface Submission {
  /** Its path as Hono routes it, and the params in that. */
  path: string
  params: Record<string, string>
  /** `Worker.url`, up to the id. */
  urlStart: string
  /** The path of the page that it was sent from. */
  formPath?: string
  /** How many `submissions()` it passed, and which was the last. */
  depth: number
  place: number
  /** With an `Idempotency-Key`: a digest of its content, keyed with that. Without, `key` is such a digest until the finish. */
  content?: string
  /** The handler's, until their first delivery. */
  cookies?: string[]
  /** It failed because its process did. */
  interrupted?: true
}

/** A call of `job.waitFor()`. */
export interface Wait {
  name: string
  label?: string
  since: number
  /** When it times out. */
  until: number
}

/** The fields that no store looks into. They are kept as one JSON value, so a new one needs no migration. */
export interface Extras {
  /** The `version` that a defined Worker's outcome belongs to, or `''` for none. 0.2.0 left it out. */
  version?: string
  /** The `version` that started the Worker, if another has taken it over. */
  startedBy?: string
  /** A schedule has made its lifetimes long enough to reach the next tick. */
  scheduled?: true
  /** The retries that led to this run. */
  retried?: Retried
  /** It failed with a `NonRetryableError`. */
  nonRetryable?: true
  submission?: Submission
  /** What the `meta` option gave, encoded. */
  meta?: string
  /** A request started it under `abandonAfter`. See `isAbandonable`. */
  abandonable?: true
  /** Read it through `waitOf`, as it may stay after the wait. */
  wait?: Wait
  /** How many attempts have ended in order to wait. `past` has only the latest. */
  suspensions?: number
  /** How waits make the time that an attempt has worked differ from the time since it began. */
  timing?: { attempt: number; workedBefore?: number; waited?: number; waitingSince?: number }
}

/** What a new Worker is made from. Durations are whole milliseconds, `NEVER` at most. */
export interface NewWorker {
  name: string
  /** A wrapped Worker needs a live request, so it is claimed by id and never from the queue. */
  kind: 'defined' | 'wrapped'
  /** A digest of version, kind, name, scope and key, which every run for them shares. */
  key: string
  /** If a defined job has a version: what `key` would be without it. The runs of every version share this. */
  family: string | null
  /** A digest of the scope, or `''` for public. */
  scope: string
  input: string
  ttl: number
  /** How long past `ttl` the result may be served while a new one is being made. */
  staleFor: number
  failureTtl: number
  /** How long after its finish the Worker stays reachable by id, at least. */
  linger: number
  /** Someone may be waiting who has yet to be shown the outcome, however soon it expires. */
  undelivered: boolean
  /** The app's words for what the result depends on, each once. */
  tags: string[]
  /** The headers that carry on the OpenTelemetry trace which started it. */
  trace: Record<string, string> | null
  extras: Extras
}

/** One run as it is stored. Times are epoch milliseconds. Engines may share records: never change one. */
export interface WorkerRecord extends NewWorker {
  id: string
  state: WorkerState
  /** Rises with each change of state or progress. */
  rev: number
  /** Attempts begun. */
  attempt: number
  /** Attempts that threw or timed out; only these count against `retries`. */
  failures: number
  /** Crashes since the last stored step. */
  recoveries: number
  /** Set while running. Every write of the attempt is checked against it. */
  token: string | null
  /** Who runs it, or ran it last. For a queued wrapped Worker, who has a request to run it with. */
  runner: string | null
  /** Nobody waits for it: it is a scheduled run, a stale refresh, or what only those wait for. Any process may end this. */
  background: boolean
  /** It waits for a sent value or for another Worker. It holds no place under a cap, and `limits.queued` leaves it out. */
  waiting: boolean
  progress: Progress
  error: StoredError | null
  past: PastAttempt[]
  result: Uint8Array | null
  createdAt: number
  /** A queued Worker is not claimed before this. */
  runAt: number
  startedAt: number | null
  finishedAt: number | null
  /** From then on, a start makes a new run. `NEVER` until the finish. */
  expiresAt: number
  /** From then on, the engine deletes the record, whatever its state. */
  keepUntil: number
}

/** The runs of one key that matter, expired or not. */
export interface LatestRuns {
  latest: WorkerRecord | undefined
  lastSuccess: WorkerRecord | undefined
}

/** `earlier` is the newest success before `latest`. */
export const runsOf = (latest: WorkerRecord | undefined, earlier: WorkerRecord | undefined): LatestRuns => ({
  latest,
  lastSuccess: latest?.state === 'succeeded' ? latest : earlier,
})

export const familyOf = ({ key, family }: Pick<NewWorker, 'key' | 'family'>): string => family ?? key

export const isFinished = (record: WorkerRecord): boolean => record.finishedAt !== null

/** The sent value that the Worker is waiting for, if any. */
export const waitOf = ({ waiting, extras }: WorkerRecord): Wait | undefined =>
  waiting ? extras.wait : undefined

/** Its `keepUntil` is when it counts as abandoned, and each request moves that on. Setting it to `NEVER` exempts the Worker. */
export const isAbandonable = (record: WorkerRecord): boolean =>
  !!record.extras.abandonable && record.keepUntil < NEVER && !isFinished(record)

/** The bytes in the record itself that count against `limits.storedSize`. */
export const sizeOf = (record: WorkerRecord): number =>
  Buffer.byteLength(record.input) + (record.result?.byteLength ?? 0)
