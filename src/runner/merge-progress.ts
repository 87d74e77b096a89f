import type { Progress } from '../engine/record.js'

export const LONGEST_MESSAGE = 500

/** `update` laid over `current`. Nonsense makes the bar indeterminate; it never fails the job. */
export function mergeProgress(current: Progress, update: Progress): Progress {
  const { done, total, message } = { ...current, ...update }
  const next: Progress = {}
  if (Number.isFinite(done)) next.done = Math.max(done as number, 0)
  if (Number.isFinite(total) && (total as number) > 0) next.total = total
  if (typeof message === 'string' || typeof message === 'number') {
    next.message = String(message).slice(0, LONGEST_MESSAGE)
  }
  return next
}

const FIELD_TYPES: Record<string, string> = { done: 'number', total: 'number', message: 'string' }

/** A mistake in the call, as opposed to an odd value. */
export function isMalformed(update: unknown): boolean {
  if (typeof update !== 'object' || update === null) return true
  return Object.entries(update).some(
    ([name, value]) => value !== undefined && typeof value !== FIELD_TYPES[name],
  )
}

/** Kept apart from the merge, so that a `total` that catches up with `done` later loses nothing. */
export function bounded(progress: Progress): Progress {
  const { done = 0, total = Infinity } = progress
  return done > total ? { ...progress, done: total } : progress
}
