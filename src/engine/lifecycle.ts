// The state machine, as pure functions. `transitions.ts` has a store apply each patch.
import { randomBytes, randomUUID } from 'node:crypto'
import type { LargeValue } from './chunks.js'
import type { StartLimits } from './limits.js'
import type { Bucket } from './queries.js'
import {
  isAbandonable,
  isFinished,
  NEVER,
  type NewWorker,
  type PastAttempt,
  type Progress,
  type StoredError,
  type Submission,
  type Wait,
  type WorkerRecord,
  waitOf,
} from './record.js'
import { suspended, woken, workedTime } from './waits.js'

export type Patch = Partial<WorkerRecord>

export interface StartRequest {
  newWorker: NewWorker
  delay?: number
  background?: boolean
  /** A request asks, under this `abandonAfter`. Any other start exempts the Worker that it makes or joins. */
  abandonAfter?: number
  /** It is made through `Store.within`, so it may be rolled back, and must wait for no other start. */
  inTransaction?: boolean
  /** The staged value that the input refers to. It counts against `storedSize` before the Worker is made. */
  largeInput?: LargeValue
  /** Makes a new run even though the latest has not expired: if it is finished and has this id, or any id. */
  replace?: string | true
  /** The Worker is a wrapped one, but this process has no request to run it with. */
  withoutRequest?: boolean
  /** If another version has had a hand in the newest run, this gives the run that counts as the latest instead. */
  chooseRun?(): Promise<WorkerRecord | undefined>
  limits: StartLimits
}

/**
 * How an attempt ended. `released` hands the Worker back to the queue, at no cost in retries. So does `suspended`,
 * until the deadline of the wait, or at once if its value `hasCome`. That is the step named `sentAs`.
 */
export type Outcome = { progress?: Progress } & (
  | { type: 'succeeded'; result: Uint8Array }
  | { type: 'failed'; error: StoredError; nonRetryable?: boolean }
  | { type: 'retry'; error: StoredError; delay: number }
  | { type: 'released'; wait?: Wait }
  | { type: 'suspended'; wait: Wait; sentAs: string; hasCome?: boolean }
)

/** A Worker fails when its process dies once more than this. */
export const MAX_RECOVERIES = 3

/** A queued wrapped Worker that no process holds a request for is deleted after this long. */
export const ABANDONED_AFTER = 10 * 60_000

/** A failure can be looked into and retried for as long as a result would have lasted, up to this. */
const FAILURES_KEPT = 24 * 60 * 60_000

const PAST_ATTEMPTS_KEPT = 20

export const later = (time: number, delay: number): number => Math.min(Math.ceil(time + delay), NEVER)

const queuedUntil = (kind: WorkerRecord['kind'], runAt: number): number =>
  kind === 'wrapped' ? later(runAt, ABANDONED_AFTER) : NEVER

/**
 * A Worker that was running at two crashes may be their cause. A runner takes one suspect at a time,
 * so that a job which kills its process does not use up the recoveries of those beside it.
 */
export const SUSPECT_AFTER = 2

export const isSuspect = (record: WorkerRecord): boolean => record.recoveries >= SUSPECT_AFTER

/** Whether a start gives back `latest` rather than making a new run. */
export function isReusable(latest: WorkerRecord, { replace }: StartRequest, now: number): boolean {
  if (!isFinished(latest)) return true
  return now < latest.expiresAt && replace !== latest.id && replace !== true
}

export function created(
  { newWorker, delay = 0, background = false, abandonAfter, withoutRequest }: StartRequest,
  runner: string,
  now: number,
): WorkerRecord {
  const runAt = later(now, delay)
  return {
    id: randomUUID(),
    name: newWorker.name,
    kind: newWorker.kind,
    key: newWorker.key,
    family: newWorker.family,
    scope: newWorker.scope,
    state: 'queued',
    rev: 0,
    attempt: 0,
    failures: 0,
    recoveries: 0,
    token: null,
    runner: newWorker.kind === 'wrapped' && !withoutRequest ? runner : null,
    background,
    waiting: false,
    undelivered: newWorker.undelivered,
    ttl: newWorker.ttl,
    staleFor: newWorker.staleFor,
    failureTtl: newWorker.failureTtl,
    linger: newWorker.linger,
    createdAt: now,
    runAt,
    startedAt: null,
    finishedAt: null,
    expiresAt: NEVER,
    keepUntil: abandonAfter ? later(now, abandonAfter) : queuedUntil(newWorker.kind, runAt),
    progress: {},
    error: null,
    past: [],
    input: newWorker.input,
    result: null,
    tags: newWorker.tags,
    trace: newWorker.trace,
    extras: abandonAfter ? { ...newWorker.extras, abandonable: true } : newWorker.extras,
  }
}

/** Whether `keepUntil` follows the Worker's state. A defined one's is `NEVER` until the finish, unless it can be abandoned. */
const isKeptByState = (record: WorkerRecord): boolean => record.kind === 'wrapped' && !isAbandonable(record)

/** A UUID for each attempt would cost more to make, and more to store. */
const TOKEN_PREFIX = randomBytes(9).toString('base64url')
let tokensMade = 0

export function claimed(record: WorkerRecord, runner: string, now: number): Patch {
  const attempt = record.attempt + 1
  const patch: Patch = {
    state: 'running',
    attempt,
    token: TOKEN_PREFIX + tokensMade++,
    runner,
    startedAt: now,
    waiting: false,
  }
  if (isKeptByState(record)) patch.keepUntil = NEVER
  return patch
}

export function withOutcome(record: WorkerRecord, outcome: Outcome, now: number): Patch {
  const patch = ended(record, outcome, now)
  if (outcome.progress) patch.progress = outcome.progress
  if (outcome.type === 'failed' && outcome.nonRetryable)
    patch.extras = { ...(patch.extras ?? record.extras), nonRetryable: true }
  return patch
}

function ended(record: WorkerRecord, outcome: Outcome, now: number): Patch {
  const failures = record.failures + 1
  switch (outcome.type) {
    case 'succeeded':
      return Object.assign(finished(record, 'succeeded', now), { result: outcome.result, error: null })
    case 'failed':
      return { ...finished(record, 'failed', now), failures, error: outcome.error }
    case 'retry':
      return {
        ...requeued(record, later(now, outcome.delay), now, 'error', outcome.error.message),
        ...withCookies(record, undefined),
        failures,
        error: outcome.error,
        // The runner keeps a wrapped handler's request for the retry.
        runner: record.kind === 'wrapped' ? record.runner : null,
      }
    case 'released':
      return record.extras.submission ? interrupted(record, now) : released(record, outcome.wait, now)
    case 'suspended': {
      const patch = {
        ...requeued(record, record.runAt, now, 'wait'),
        ...suspended(record, outcome.wait, now),
      }
      return outcome.hasCome ? { ...patch, ...woken({ ...record, ...patch }, now) } : patch
    }
  }
}

/** `wait` is one that a wrapped handler has begun, which its record may not show yet. */
function released(record: WorkerRecord, wait: Wait | undefined, now: number): Patch {
  if (!wait) return requeued(record, record.runAt, now, 'shutdown')
  const extras = { ...record.extras, wait }
  return { ...requeued({ ...record, waiting: true, extras }, record.runAt, now, 'shutdown'), extras }
}

export const cancelled = (record: WorkerRecord, now: number): Patch => ({
  ...finished(record, 'cancelled', now),
  runner: record.state === 'running' ? record.runner : null,
})

/** The attempt's runner died or froze. */
export function recovered(record: WorkerRecord, now: number): Patch {
  if (record.extras.submission) return interrupted(record, now)
  // A handler that was only waiting is not what killed its process.
  const recoveries = record.recoveries + (waitOf(record) ? 0 : 1)
  if (recoveries <= MAX_RECOVERIES) return { ...requeued(record, record.runAt, now, 'crash'), recoveries }
  const error: StoredError = {
    name: 'CrashError',
    message: `The process running this job died or froze ${recoveries} times in a row`,
  }
  return { ...finished(record, 'failed', now), recoveries, error }
}

/** A submission has lost the process that had its body. */
export function interrupted(record: WorkerRecord, now: number): Patch {
  const error: StoredError = {
    name: 'InterruptedError',
    message: 'The process that had this submission died, closed or lost its lease. It is not run again',
  }
  const changed = withSubmission(record, { cookies: undefined, interrupted: true })
  return { ...finished(record, 'failed', now), ...changed, error }
}

const withSubmission = ({ extras }: WorkerRecord, fields: Partial<Submission>): Patch =>
  extras.submission ? { extras: { ...extras, submission: { ...extras.submission, ...fields } } } : {}

export const withCookies = (record: WorkerRecord, cookies: string[] | undefined): Patch =>
  withSubmission(record, { cookies })

/** What a finished Worker adds to its minute of history. */
export function bucketOf(record: WorkerRecord): Bucket {
  const { state, finishedAt } = record
  const end = finishedAt ?? 0
  const time = state === 'cancelled' ? 0 : workedTime(record, end)
  return {
    at: end - (end % 60_000),
    succeeded: Number(state === 'succeeded'),
    failed: Number(state === 'failed'),
    cancelled: Number(state === 'cancelled'),
    totalTime: time,
    longestTime: time,
  }
}

function finished(record: WorkerRecord, state: 'succeeded' | 'failed' | 'cancelled', now: number): Patch {
  const succeeded = state === 'succeeded'
  const expiresAt = later(now, succeeded ? record.ttl : record.failureTtl)
  const keepUntil = Math.max(
    succeeded
      ? later(expiresAt, record.staleFor)
      : Math.max(expiresAt, later(now, Math.min(record.ttl, FAILURES_KEPT))),
    later(now, record.linger),
  )
  const patch: Patch = { state, token: null, waiting: false, finishedAt: now, expiresAt, keepUntil }
  const { submission } = record.extras
  if (!submission) return patch
  // The key is a digest of the body, which could be used to guess a password in it.
  if (!submission.content) patch.key = record.id
  return succeeded ? patch : { ...patch, ...withCookies(record, undefined) }
}

function requeued(
  record: WorkerRecord,
  runAt: number,
  now: number,
  cause: PastAttempt['cause'],
  message?: string,
): Patch {
  const attempt: PastAttempt = {
    attempt: record.attempt,
    startedAt: record.startedAt ?? now,
    endedAt: now,
    cause,
  }
  if (message !== undefined) attempt.message = message.slice(0, 500)
  // A wrapped handler takes up its wait again with the next request.
  const wait = cause === 'error' ? undefined : waitOf(record)
  return {
    state: 'queued',
    token: null,
    runner: null,
    waiting: !!wait,
    runAt,
    ...(isKeptByState(record) && {
      keepUntil: queuedUntil(record.kind, Math.max(runAt, now, wait?.until ?? 0)),
    }),
    past: [...record.past, attempt].slice(-PAST_ATTEMPTS_KEPT),
  }
}
