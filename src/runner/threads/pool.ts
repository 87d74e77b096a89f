import { fileURLToPath } from 'node:url'
import { MessageChannel } from 'node:worker_threads'
import type { Piscina } from 'piscina'
import type { Definition, Execute } from '../../jobs/definition.js'
import { streamReference } from '../../jobs/large-value-reference.js'
import { isDevServer } from '../../support/dev-server.js'
import { lateRequire } from '../../support/late-require.js'
import { locateEntry, locateModule } from './locate-module.js'
import { type Reply, STREAMED, type Task, type ToThread, unwrap } from './messages.js'
import { moduleVersion } from './module-version.js'
import { serveJobCalls } from './serve-calls.js'
import { SharedProgress } from './shared-progress.js'

const READ_PROGRESS_EVERY = 100

/** After its signal aborts, a job has this long to tidy up before its thread is stopped. */
const ABORT_GRACE = 100

const IDLE_THREAD_LIFE = 30_000

/** Runs a module's default export in threads, one for each attempt that is under way. */
export function inThreads(
  name: string,
  url: URL,
  sizeLimit: number,
): Pick<Definition, 'execute' | 'close' | 'codeVersion'> {
  const module = locateModule(name, url)
  const filename = locateEntry(name)
  let pool: Piscina<Task, Reply> | undefined
  const underWay = new Set<Promise<unknown>>()

  const codeVersion = isDevServer() ? () => moduleVersion(fileURLToPath(module.module)) : undefined
  let loadedVersion: string | undefined

  function open(): Piscina<Task, Reply> {
    const Pool: typeof Piscina = lateRequire()('piscina').Piscina
    // The runner's slots are the limit. Without atomics a thread's event loop runs between jobs too.
    const opened = new Pool({
      filename,
      minThreads: 0,
      maxThreads: 1024,
      idleTimeout: IDLE_THREAD_LIFE,
      atomics: 'disabled',
    })
    // An idle thread that dies has no job to fail.
    return opened.on('error', () => {})
  }

  const execute: Execute = async ({ input, job, newWriter, storeValue }) => {
    // A thread keeps the modules that it has loaded. Stopping it fails an attempt that still runs the old code.
    const version = codeVersion?.()
    if (version !== loadedVersion) {
      void pool?.destroy()
      pool = undefined
      loadedVersion = version
    }
    pool ??= open()
    const { port1: port, port2: theirs } = new MessageChannel()
    const progress = new SharedProgress()
    const stop = new AbortController()
    const relayProgress = (): void => {
      const latest = progress.read()
      if (latest) job.progress(latest)
    }
    const abort = (): void => {
      port.postMessage({
        type: 'abort',
        by: job.abortedBy ?? 'failure',
        message: job.signal.reason.message,
      } satisfies ToThread)
      setTimeout(() => stop.abort(), ABORT_GRACE)
    }

    const relay = setInterval(relayProgress, READ_PROGRESS_EVERY)
    job.signal.addEventListener('abort', abort)
    const writer = newWriter(`The result of job "${name}"`)
    const takeLastWrites = serveJobCalls(port, job, writer)
    try {
      const { id, attempt } = job
      const task: Task = {
        ...module,
        name,
        id,
        attempt,
        input,
        sizeLimit,
        progress: progress.buffer,
        port: theirs,
      }
      const reply = pool.run(task, { transferList: [theirs] as never, signal: stop.signal })
      underWay.add(reply)
      const value = unwrap(await reply.finally(() => underWay.delete(reply)))
      return value === STREAMED ? streamReference(await writer.end()) : await storeValue(value)
    } finally {
      clearInterval(relay)
      relayProgress()
      takeLastWrites()
      port.close()
    }
  }

  async function close(): Promise<void> {
    // These have been aborted, and are within their grace.
    await Promise.allSettled(underWay)
    await pool?.destroy()
  }

  return { execute, close, codeVersion }
}
