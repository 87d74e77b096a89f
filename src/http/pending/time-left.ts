// How much longer a visitor has to wait.
import type { Estimate } from '../../core/usual-duration.js'
import type { Cap } from '../../engine/caps.js'
import { type WorkerRecord, waitOf } from '../../engine/record.js'
import { attemptTime, workedTime } from '../../engine/waits.js'
import { liveOf } from '../../jobs/live-progress.js'

/** A rate taken from less than this is mostly noise. */
const RATE_AFTER = 2000

const LONGEST_ESTIMATE = 30 * 86_400_000

export interface TimeLeft {
  remaining?: number
  /** For a job that reports no amounts: how long it has worked, and how long it usually does. */
  pace?: { worked: number; usual: number }
  /** It, or the runs that it is queued behind, have clearly passed the usual time, so nobody can say when it will end. */
  overdue?: boolean
  /** For a queued Worker: the time until it starts. */
  startsIn?: number
}

/** Where a Worker stands in its job's queue, and the cap that holds it there. */
export interface QueuePlace {
  position?: number
  cap?: Cap
}

const isOverdue = (worked: number, usual: number): boolean => worked > usual * 1.2 + 1000

/** It counts down between two reports, and grows only once the next one is late. */
function fromRate({
  worked,
  silent,
  done,
  left,
}: Record<'worked' | 'silent' | 'done' | 'left', number>): number {
  const ifOnTime = ((worked - silent) * left) / done - silent
  const ifNextComesNow = (worked * (left - 1)) / (done + 1)
  return Math.max(ifOnTime, ifNextComesNow)
}

export function timeLeft(
  record: WorkerRecord,
  { usual, running, lastStartedAt }: Estimate,
  { position, cap }: QueuePlace,
  now: number,
): TimeLeft {
  if (waitOf(record)) return {}
  if (record.state !== 'running') {
    // Under these, the queue does not move at the pace of the running Workers.
    if (cap === 'rate' || cap === 'maxRunningPerScope') return {}
    if (!usual || !position || running === 0) return {}
    if (isOverdue(now - (lastStartedAt ?? now), usual)) return { overdue: true }
    // Those that are running are half way, on average.
    return { startsIn: ((position - 0.5) / running) * usual }
  }
  const worked = workedTime(record, now)
  const { done, total } = record.progress
  if (done !== undefined && total) {
    const { resumedAt = 0, advancedAt = now } = liveOf(record)
    const inAttempt = attemptTime(record, now)
    const silent = Math.min(now - advancedAt, inAttempt)
    const soFar = { worked: inAttempt, silent, done: done - resumedAt, left: total - done }
    const atThisRate = soFar.done > 0 && inAttempt >= RATE_AFTER ? fromRate(soFar) : undefined
    const left = atThisRate ?? (usual && usual > worked ? usual * (1 - done / total) : 0)
    return left > 0 && left < LONGEST_ESTIMATE ? { remaining: Math.round(left) } : {}
  }
  if (usual === undefined) return {}
  if (isOverdue(worked, usual)) return { overdue: true }
  return { pace: { worked, usual }, remaining: worked < usual ? Math.round(usual - worked) : undefined }
}
