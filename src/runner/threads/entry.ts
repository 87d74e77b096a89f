// The module that each thread begins with.
import { AsyncLocalStorage } from 'node:async_hooks'
import { parentPort } from 'node:worker_threads'
import { ChunkWriter, drainStream, isStream } from '../../jobs/chunk-writer.js'
import { decodeInput, encodeOutput } from '../../jobs/serialize.js'
import type { JobFunction } from '../../jobs/types.js'
import { NonRetryableError } from '../../support/errors.js'
import { Abortable, abortBy } from '../abort-reasons.js'
import { copyError } from '../error-copy.js'
import { jobFor, type ThreadJob } from './job-object.js'
import { type Answer, type Order, replyOf, STREAMED, type Task } from './messages.js'

/** The task whose job began the running code. What a module does as it loads belongs to none. */
const startedBy = new AsyncLocalStorage<symbol>()
let underWay: symbol | undefined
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

async function callJob(
  fn: JobFunction<unknown, unknown>,
  task: Task,
  { job, store }: ThreadJob,
): Promise<string> {
  const result = await fn(decodeInput(task.input), job)
  if (!isStream(result)) return encodeOutput(result, `The result of job "${task.name}"`, task.sizeLimit)
  // It goes to the main thread a chunk at a time, as fast as that stores them.
  const writer = new ChunkWriter(store)
  await drainStream(result, (bytes) => writer.write(bytes), job.signal)
  await writer.end()
  return STREAMED
}

async function runTask(task: Task): Promise<string> {
  const current = Symbol()
  underWay = current
  const fn = await load(task)
  const state = new Abortable()
  const threadJob = jobFor(task, state)
  const { failures } = threadJob
  try {
    const value = await startedBy.run(current, callJob, fn, task, threadJob)
    // The reply travels on another port than the message of `job.fail()`, and may arrive before it.
    if (failures.length > 0) throw failures[0]
    return value
  } catch (error) {
    state.abortSignal(abortBy('failure'))
    throw failures.length > 0 ? failures[0] : error
  } finally {
    state.ended = true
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
