// The module that piscina loads in each thread.
import { AsyncLocalStorage } from 'node:async_hooks'
import type { Readable } from 'node:stream'
import type { MessagePort } from 'node:worker_threads'
import type { Progress } from '../../engine/record.js'
import { ChunkWriter, drainStream, isStream } from '../../jobs/chunk-writer.js'
import { decode, decodeInput, encodeOutput } from '../../jobs/serialize.js'
import type { Job, JobFunction, StepOptions } from '../../jobs/types.js'
import { currentAsyncContext } from '../../support/async-context.js'
import { NonRetryableError } from '../../support/errors.js'
import { type Abort, abortBy } from '../abort-reasons.js'
import { mergeProgress } from '../progress.js'
import {
  type Reply,
  replyOf,
  STREAMED,
  sendable,
  type Task,
  type ToMain,
  type ToThread,
  unwrap,
} from './messages.js'
import { SharedProgress } from './shared-progress.js'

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

function jobFor({ id, attempt, name, port, progress, sizeLimit }: Task, failures: unknown[]): Job {
  const controller = new AbortController()
  const shared = new SharedProgress(progress)
  const calls: { run(): Promise<string>; end(reply: Reply): void }[] = []
  const send = (message: ToMain): void => port.postMessage(message)
  const currentStep = new AsyncLocalStorage<number>()
  let latest: Progress = {}
  let aborted: Abort | undefined
  const abort = (why: Abort): void => {
    aborted ??= why
    controller.abort(why.reason)
  }

  port.on('message', async (message: ToThread) => {
    if (message.type === 'abort') return abort(abortBy(message.by, message.message))
    if (message.type === 'stored') return
    const call = calls[message.call]
    if (message.type === 'stepped') call?.end(message.reply)
    else if (call) send({ type: 'ran', call: message.call, reply: await replyOf(call.run()) })
  })

  // The attempt has ended, and nobody will take the values of steps that are still under way.
  port.on('close', () => {
    currentStep.disable()
    if (calls.some(Boolean)) controller.abort(new DOMException('The attempt has ended', 'AbortError'))
  })

  return {
    id,
    attempt,
    signal: controller.signal,
    get abortedBy() {
      return aborted?.by
    },
    progress(update) {
      latest = mergeProgress(latest, update)
      shared.write(latest)
    },
    write(text) {
      if (typeof text !== 'string')
        throw new TypeError(`job.write(): the text must be a string, but is ${typeof text}`)
      send({ type: 'write', text, inside: currentStep.getStore() })
    },
    fail(error) {
      failures.push(error)
      send({ type: 'fail', error: sendable(error) })
    },
    async step<T>(step: string, fn: () => T | Promise<T>, options?: StepOptions): Promise<T> {
      let own: Promise<string> | undefined
      const caller = currentAsyncContext()
      const run = (): Promise<string> => {
        own = caller.runInAsyncScope(async () =>
          encodeOutput(
            await currentStep.run(call, fn),
            `The value of step "${step}" of job "${name}"`,
            sizeLimit,
          ),
        )
        return own
      }
      const call = calls.length
      const reply = await new Promise<Reply>((end) => {
        calls.push({ run, end })
        send({ type: 'step', call, name: step, options, inside: currentStep.getStore() })
      })
      delete calls[call]
      // If `fn` threw, the job gets that very error rather than a copy.
      await own
      return decode(unwrap(reply)) as T
    },
  }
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

async function runJob(task: Task): Promise<string> {
  const fn = await load(task)
  const failures: unknown[] = []
  const job = jobFor(task, failures)
  async function run(): Promise<string> {
    const result = await fn(decodeInput(task.input), job)
    if (isStream(result)) return sendStream(result, task.port, job.signal)
    return encodeOutput(result, `The result of job "${task.name}"`, task.sizeLimit)
  }
  return run().finally(() => {
    // The reply travels on another port than the message of `job.fail()`, and may arrive before it.
    if (failures.length > 0) throw failures[0]
  })
}

export default (task: Task): Promise<Reply> => replyOf(runJob(task))
