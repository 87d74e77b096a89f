// What a wait for a sent value does to a record, as pure functions. The value itself is stored as a step.
import { NEVER, type Retried, type Wait, type WorkerRecord, waitOf } from './record.js'

type Patch = Partial<WorkerRecord>
type Timing = NonNullable<WorkerRecord['extras']['timing']>

const lastEndedToWait = ({ past }: WorkerRecord): boolean => past.at(-1)?.cause === 'wait'

/** A Worker that waits for a sent value may be stored as queued, but it is not waiting for its turn. */
export const isInQueue = (record: WorkerRecord): boolean => record.state === 'queued' && !waitOf(record)

/** The time until a delay or a backoff is over, or 0. A waiting Worker's `runAt` is its deadline, and no time to start. */
export const dueIn = (record: WorkerRecord, now: number): number =>
  isInQueue(record) ? Math.max(record.runAt - now, 0) : 0

/** Only its turn, or a cap, keeps it from beginning. */
export const isDue = (record: WorkerRecord, now: number): boolean => isInQueue(record) && record.runAt <= now

/** An attempt that goes on after a wait is no new try. */
export const triesOf = ({ attempt, extras }: WorkerRecord): number => attempt - (extras.suspensions ?? 0)

/** A defined job's attempt has ended in order to wait, and the next has yet to begin. The value may have come. */
export const isSuspended = (record: WorkerRecord): boolean =>
  record.state === 'queued' && lastEndedToWait(record)

/** Only a value or the deadline ends a suspension. The clock that decided so may be ahead of this process's. */
export const wasWokenByDeadline = (attempt: WorkerRecord, { name, until }: Wait): boolean =>
  lastEndedToWait(attempt) && attempt.extras.wait?.name === name && attempt.extras.wait.until === until

/** When a Worker last joined the queue. Its `runAt` may be earlier, so that it keeps its place there. */
export function dueSince(record: WorkerRecord): number {
  const { runAt, past, extras } = record
  const wokenAt = lastEndedToWait(record) ? extras.wait?.until : undefined
  return Math.max(runAt, past.at(-1)?.endedAt ?? 0, wokenAt ?? 0)
}

/** The retries that led to this attempt. `runAt` is the time of the job's own latest retry, until a wait replaces it. */
export function retriesOf({ failures, runAt, past, extras }: WorkerRecord, ofStep = 0): Retried | undefined {
  const hasWaited = past.findLast(({ cause }) => cause === 'error' || cause === 'wait')?.cause === 'wait'
  const own = Math.max(failures > 0 && !hasWaited ? runAt : 0, ofStep)
  return own > (extras.retried?.automatically ?? 0)
    ? { ...extras.retried, automatically: own }
    : extras.retried
}

const timingOf = ({ extras: { timing }, attempt }: WorkerRecord): Timing =>
  timing?.attempt === attempt ? timing : { attempt }

function timeInWaits(record: WorkerRecord, now: number): number {
  const { waited = 0, waitingSince = now } = timingOf(record)
  return waited + Math.max(now - waitingSince, 0)
}

/** How long the latest attempt has worked by `now`, leaving out its waits for sent values. */
export const attemptTime = (record: WorkerRecord, now: number): number =>
  Math.max(now - (record.startedAt ?? now) - timeInWaits(record, now), 0)

/** That, and the time of the attempts right before it that ended in order to wait. */
export const workedTime = (record: WorkerRecord, now: number): number =>
  attemptTime(record, now) + (timingOf(record).workedBefore ?? 0)

/** Whether `workedTime` covers all of the run's work. After a retry or a crash, it leaves out the steps that were skipped. */
export const isTimedWhole = ({ attempt, past }: WorkerRecord): boolean =>
  attempt === 1 || (past.length > 0 && past.every(({ cause }) => cause === 'wait'))

/** The mark goes too, as a wrapped Worker gets a `keepUntil` again whenever it returns to the queue. */
export const exempted = ({ extras }: WorkerRecord): Patch => ({
  keepUntil: NEVER,
  extras: { ...extras, abandonable: undefined },
})

/** What a suspension adds to the Worker's return to the queue. */
export function suspended(record: WorkerRecord, wait: Wait, now: number): Patch {
  const timing = { attempt: record.attempt + 1, workedBefore: workedTime(record, now) }
  const suspensions = (record.extras.suspensions ?? 0) + 1
  const extras = { ...record.extras, retried: retriesOf(record), wait, timing, suspensions }
  return { waiting: true, runAt: wait.until, extras }
}

/** The value has come for a queued Worker. It goes ahead of all that joined its line after it was made. */
export function woken({ extras, createdAt }: Pick<WorkerRecord, 'extras' | 'createdAt'>, now: number): Patch {
  const wait = extras.wait && { ...extras.wait, until: Math.min(extras.wait.until, now) }
  return { waiting: false, runAt: Math.min(createdAt, now), extras: { ...extras, wait } }
}

/** A running attempt waits in memory: for a sent value, or else for another Worker. */
export function steppedAside(record: WorkerRecord, wait: Wait | undefined, now: number): Patch {
  const timing = wait || record.extras.timing ? timingFrom(record, now, wait && now) : undefined
  return { waiting: true, extras: { ...record.extras, wait, timing } }
}

const isTimingWait = (record: WorkerRecord): boolean => timingOf(record).waitingSince !== undefined

export const cameBack = (record: WorkerRecord, now: number): Patch => ({
  waiting: false,
  ...(isTimingWait(record) && { extras: { ...record.extras, timing: timingFrom(record, now, undefined) } }),
})

const timingFrom = (record: WorkerRecord, now: number, waitingSince: number | undefined): Timing => ({
  ...timingOf(record),
  waited: timeInWaits(record, now),
  waitingSince,
})
