import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { MessageChannel } from 'node:worker_threads'
import type { AttemptTools, Definition, Execute, ResultWriter } from '../../jobs/definition.js'
import { streamReference } from '../../jobs/large-value-reference.js'
import { isDevServer } from '../../support/dev-server.js'
import type { Logger } from '../../support/logger.js'
import { after } from '../../support/timers.js'
import { JobThread } from './job-thread.js'
import { locateEntry, locateModule, moduleVersion } from './locate-module.js'
import { STREAMED } from './messages.js'
import { serveJobCalls } from './serve-calls.js'
import { SharedProgress } from './shared-progress.js'

const READ_PROGRESS_EVERY = 100

/** After its signal aborts, a job has this long to tidy up before its thread is stopped. */
const ABORT_GRACE = 100

const IDLE_THREAD_LIFE = 30_000

/**
 * Runs a module's default export in threads, one for each attempt that is under way. Only a thread whose job
 * succeeded is used again: any other may have work left running, or remember an import that failed.
 */
export function inThreads(
  name: string,
  url: URL,
  sizeLimit: number,
  logger: Logger,
): Pick<Definition, 'execute' | 'close' | 'codeVersion'> {
  const module = locateModule(name, url)
  const entry = locateEntry(name)
  const threads = new Set<JobThread>()
  /** Each with the way to cancel its stop. */
  const idle = new Map<JobThread, () => void>()
  const inGrace = new Set<Promise<void>>()

  const codeVersion = isDevServer() ? () => moduleVersion(fileURLToPath(module.module)) : undefined
  let loadedVersion: string | undefined

  function stop(thread: JobThread): Promise<void> {
    idle.get(thread)?.()
    idle.delete(thread)
    threads.delete(thread)
    return thread.stop()
  }

  function stopAfterGrace(thread: JobThread): void {
    const stopped: Promise<void> = sleep(ABORT_GRACE)
      .then(() => stop(thread))
      .finally(() => inGrace.delete(stopped))
    inGrace.add(stopped)
  }

  async function take(): Promise<JobThread> {
    // A thread keeps the modules that it has loaded. Stopping it fails an attempt that still runs the old code.
    const version = codeVersion?.()
    if (version !== loadedVersion) threads.forEach(stop)
    loadedVersion = version
    for (const [thread, cancelStop] of idle) {
      cancelStop()
      idle.delete(thread)
      if (await thread.isReady()) return thread
      void stop(thread)
    }
    const thread = new JobThread(entry, (err) =>
      logger.error({ job: name, err }, 'Code that a job left running in its thread has failed'),
    )
    threads.add(thread)
    return thread
  }

  async function run(thread: JobThread, { input, job }: AttemptTools, writer: ResultWriter): Promise<string> {
    const { port1: port, port2: theirs } = new MessageChannel()
    const progress = new SharedProgress()
    const relayProgress = (): void => {
      const latest = progress.read()
      if (latest) job.progress(latest)
    }
    const relay = setInterval(relayProgress, READ_PROGRESS_EVERY)
    const calls = serveJobCalls(port, job, writer, relayProgress)
    const retire = (): void => stopAfterGrace(thread)
    job.signal.addEventListener('abort', retire)
    let isClean = false
    try {
      job.signal.throwIfAborted()
      const { id, attempt } = job
      const task = { ...module, name, id, attempt, input, sizeLimit, progress: progress.buffer, port: theirs }
      const value = await thread.run(task)
      isClean = !calls.hasStepsUnderWay() && !job.signal.aborted
      return value
    } finally {
      job.signal.removeEventListener('abort', retire)
      if (isClean)
        idle.set(
          thread,
          after(IDLE_THREAD_LIFE, () => stop(thread)),
        )
      else retire()
      clearInterval(relay)
      relayProgress()
      calls.takeLastWrites()
      port.close()
    }
  }

  const execute: Execute = async (tools) => {
    const writer = tools.newWriter(`The result of job "${name}"`)
    const value = await run(await take(), tools, writer)
    return value === STREAMED ? streamReference(await writer.end()) : tools.storeValue(value)
  }

  async function close(): Promise<void> {
    await Promise.all(inGrace)
    await Promise.all([...threads].map(stop))
  }

  return { execute, close, codeVersion }
}
