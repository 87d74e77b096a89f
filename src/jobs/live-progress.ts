// What an attempt shows of its work beside its progress: output, labelled steps, and a response in the making.
// It is stored inside `progress`, so one write announces all of it. This is part of the data format.
import type { Progress, WorkerRecord } from '../engine/record.js'
import { isSuspended } from '../engine/waits.js'

/** The bytes of a large value from `start` up to `end`. What came before `start` has been dropped. */
export interface OutputRange {
  id: string
  start: number
  end: number
}

export interface LabelledStep {
  label: string
  state: 'running' | 'done' | 'failed'
  startedAt: number
  /** Set once it has ended. */
  duration?: number
}

export interface Checklist {
  steps: LabelledStep[]
  /** How many more there are before and after those. */
  before: number
  after: number
  /** The label of the step whose error ended the attempt. */
  failedAt?: string
}

/** A wrapped handler's response whose body is still coming. `size` bytes of it are stored. */
export interface LiveResponse {
  id: string
  size: number
  head: object
}

export interface Live {
  /** The attempt that this is about. A later attempt starts with none of it. */
  attempt: number
  output?: OutputRange
  checklist?: Checklist
  response?: LiveResponse
  /** The `done` that earlier attempts had reached, which says nothing of this one's pace. */
  resumedAt?: number
  /** When `done` last changed. */
  advancedAt?: number
}

export type StoredProgress = Progress & { live?: Live }

export function publicProgress({ progress }: Pick<WorkerRecord, 'progress'>): Progress {
  const { live: _, ...rest } = progress as StoredProgress
  return rest
}

/** Whether the attempt before this one left output behind, to be shown while the Worker was suspended. */
export const hasOutputFromWait = ({ progress, past }: WorkerRecord): boolean =>
  past.at(-1)?.cause === 'wait' && !!(progress as StoredProgress).live?.output

/** Output and a response are released when their Worker goes back to the queue, unless it is to wait there. */
export function liveOf(record: WorkerRecord): Partial<Live> {
  const { progress, attempt, state } = record
  const { live } = progress as StoredProgress
  if (live?.attempt !== attempt) return {}
  return state === 'queued' && !isSuspended(record) ? { checklist: live.checklist } : live
}
