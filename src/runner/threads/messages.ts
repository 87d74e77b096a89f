// What passes between the main thread and a job's thread. Values travel in their stored form.
import type { MessagePort } from 'node:worker_threads'
import type { StoredError } from '../../engine/record.js'
import type { LoadedInput } from '../../jobs/serialize.js'
import type { AbortedBy, StepOptions } from '../../jobs/types.js'
import { NON_RETRYABLE } from '../../support/errors.js'
import { isNonRetryable } from '../retry.js'
import { restoredError, storedError } from '../stored-error.js'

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

export interface SentError extends StoredError {
  final: boolean
}

export type Reply = { value: string } | { error: SentError }

/** A step is owned by the main thread, which asks the job's thread to `run` it unless it is stored.
 * `inside` is the `call` of the step that the sender was in. */
export type ToMain =
  | { type: 'step'; call: number; name: string; options?: StepOptions; inside?: number }
  | { type: 'write'; text: string; inside?: number }
  | { type: 'ran'; call: number; reply: Reply }
  | { type: 'fail'; error: SentError }
  | { type: 'chunk'; data: Uint8Array }

export type ToThread =
  | { type: 'run'; call: number }
  | { type: 'stepped'; call: number; reply: Reply }
  | { type: 'stored'; reply: Reply }
  | { type: 'abort'; by: AbortedBy; message: string }

export const sendable = (thrown: unknown): SentError => ({
  ...storedError(thrown),
  final: isNonRetryable(thrown),
})

export function revive({ final, ...fields }: SentError): Error {
  const error = restoredError(fields)
  return final ? Object.defineProperty(error, NON_RETRYABLE, { value: true }) : error
}

export const replyOf = (work: Promise<string>): Promise<Reply> =>
  work.then(
    (value) => ({ value }),
    (thrown) => ({ error: sendable(thrown) }),
  )

export function unwrap(reply: Reply): string {
  if ('error' in reply) throw revive(reply.error)
  return reply.value
}
