// What passes between the main thread and a job's thread. Values travel in their stored form.
import type { MessagePort } from 'node:worker_threads'
import type { LoadedInput } from '../../jobs/serialize.js'
import type { AbortedBy, StepOptions, WaitForOptions } from '../../jobs/types.js'
import { copyError, type ErrorCopy, reviveError } from '../error-copy.js'

export interface Task {
  module: string
  /** The URL of tsx's API, when the module needs it. */
  loader: string | undefined
  name: string
  id: string
  attempt: number
  input: LoadedInput
  sizeLimit: number
  progress: SharedArrayBuffer
  port: MessagePort
}

/** A task's reply has this in place of an encoded value when the job returned a stream, whose chunks were sent. */
export const STREAMED = 'streamed'

export type Reply = { value: string } | { error: ErrorCopy }

// These two pass on the thread's own port, and the others on that of one task.
export type Order = Task | 'ping'

/** An `uncaught` error fails the attempt under way. A `stray` one comes from code that an earlier job left running. */
export type Answer = Reply | { uncaught: ErrorCopy } | { stray: ErrorCopy }

/**
 * A step is owned by the main thread, which asks the job's thread to `run` each try unless it is stored.
 * `inside` has the tries that the sender was in, outermost first. Each `call` gets an `answer`, unless it is a wait that
 * suspends the job. Before that, the thread is asked to `catchUp`, as it may be about to begin a step.
 */
export type ToMain =
  | { type: 'step'; call: number; name: string; options?: StepOptions; inside: number[] }
  | { type: 'wait'; call: number; name: string; options: WaitForOptions }
  | { type: 'caughtUp' }
  | { type: 'malformedProgress' }
  | { type: 'write'; piece: string | Uint8Array; inside: number[] }
  | { type: 'ran'; try: number; reply: Reply }
  | { type: 'fail'; error: ErrorCopy }
  | { type: 'chunk'; call: number; data: Uint8Array }

export type ToThread =
  | { type: 'run'; call: number; try: number }
  | { type: 'answer'; call: number; reply: Reply }
  | { type: 'catchUp' }
  | { type: 'abort'; by: AbortedBy; message: string }

export const replyOf = (work: Promise<string>): Promise<Reply> =>
  work.then(
    (value) => ({ value }),
    (thrown) => ({ error: copyError(thrown) }),
  )

export function unwrap(reply: Reply): string {
  if ('error' in reply) throw reviveError(reply.error)
  return reply.value
}
