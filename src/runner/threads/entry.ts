// The module that each thread begins with.
import { AsyncLocalStorage } from 'node:async_hooks'
import { randomUUID } from 'node:crypto'
import type { Readable } from 'node:stream'
import { type MessagePort, parentPort } from 'node:worker_threads'
import { ChunkWriter, drainStream, isStream } from '../../jobs/chunk-writer.js'
import { decodeInput, encodeOutput } from '../../jobs/serialize.js'
import type { JobFunction } from '../../jobs/types.js'
import { NonRetryableError } from '../../support/errors.js'
import { abortBy } from '../abort-reasons.js'
import { copyError } from '../error-copy.js'
import { attemptFor, type ThreadAttempt } from './job-object.js'
import {
  type Answer,
  type Order,
  type Reply,
  replyOf,
  STREAMED,
  type Task,
  type ToMain,
  type ToThread,
  unwrap,
} from './messages.js'

/** The task whose job began the running code. What a module does as it loads belongs to none. */
const startedBy = new AsyncLocalStorage<string>()
let underWay: string | undefined
let loaderReady: Promise<unknown> | undefined

async function load({ module, loader, name }: Task): Promise<JobFunction<unknown, unknown>> {
  if (loader) loaderReady ??= import(loader).then((tsx) => tsx.register())
  await loaderReady
  const exported = (await import(module)).default
  // A module compiled to CommonJS has its default export one level down.
  const fn = exported?.default ?? exported
  if (typeof fn === 'function') return fn
  throw new NonRetryableError(
    `The module of job "${name}" must have a function as its default export: ${module}`,
  )
}

/** Sends a stream to the main thread a chunk at a time, as fast as that stores them. */
async function sendStream(
  stream: ReadableStream | Readable,
  port: MessagePort,
  signal: AbortSignal,
): Promise<string> {
  let onStored: (reply: Reply) => void
  port.on('message', (message: ToThread) => message.type === 'stored' && onStored(message.reply))
  const writer = new ChunkWriter(async ({ data }) => {
    const stored = new Promise<Reply>((resolve) => {
      onStored = resolve
    })
    port.postMessage({ type: 'chunk', data } satisfies ToMain)
    unwrap(await stored)
  })
  await drainStream(stream, (bytes) => writer.write(bytes), signal)
  await writer.end()
  return STREAMED
}

async function callJob(
  fn: JobFunction<unknown, unknown>,
  task: Task,
  { job }: ThreadAttempt,
): Promise<string> {
  const result = await fn(decodeInput(task.input), job)
  if (isStream(result)) return sendStream(result, task.port, job.signal)
  return encodeOutput(result, `The result of job "${task.name}"`, task.sizeLimit)
}

async function runTask(task: Task): Promise<string> {
  const current = randomUUID()
  underWay = current
  const fn = await load(task)
  const attempt = attemptFor(task)
  try {
    const value = await startedBy.run(current, callJob, fn, task, attempt)
    // The reply travels on another port than the message of `job.fail()`, and may arrive before it.
    if (attempt.failures.length > 0) throw attempt.failures[0]
    return value
  } catch (error) {
    attempt.abort(abortBy('failure'))
    throw attempt.failures.length > 0 ? attempt.failures[0] : error
  } finally {
    attempt.ended = true
    underWay = undefined
  }
}

const answer = (message: Answer): void => parentPort?.postMessage(message)

const isStray = (): boolean => underWay === undefined || (startedBy.getStore() ?? underWay) !== underWay

process.on('uncaughtException', (thrown) => {
  // The job's module may have a listener of its own.
  if (process.listenerCount('uncaughtException') > 1) return
  answer(isStray() ? { stray: copyError(thrown) } : { uncaught: copyError(thrown) })
})

const { exit } = process
process.exit = (code) => {
  if (underWay && isStray()) throw new Error('process.exit() was called by a job that had ended')
  return exit.call(process, code)
}

parentPort?.on('message', async (order: Order) => {
  if (order === 'ping') return answer({ value: '' })
  const reply = await replyOf(runTask(order))
  // What a thread prints passes through the main thread, and would be lost if the process ended first.
  for (const out of [process.stdout, process.stderr])
    if (out.writableLength > 0) await new Promise((resolve) => out.write('', resolve))
  answer(reply)
})
