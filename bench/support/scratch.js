import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { postgresServer } from '../../test/support/postgres-server.js'
import { redisServer } from '../../test/support/redis-server.js'

/** The nearest that Redis has to SQLite's WAL with `synchronous = NORMAL`: a killed process loses nothing. */
const REDIS_SETTINGS = { appendonly: 'yes', appendfsync: 'everysec' }

/** Runs `work` with files, processes and servers that are all cleared away afterwards. */
export async function withScratch(work) {
  const folder = mkdtempSync(join(tmpdir(), 'hono-worker-bench-'))
  const cleanups = [() => rmSync(folder, { recursive: true, force: true })]
  let files = 0

  const scratch = {
    file: () => join(folder, `${++files}.db`),

    async redis() {
      const server = await (await redisServer(REDIS_SETTINGS)).start()
      cleanups.push(server.remove)
      return server.url
    },

    /** With Postgres's own defaults, so a commit waits for the disk. */
    async postgres() {
      const server = await (await postgresServer()).start()
      cleanups.push(server.remove)
      return server.url
    },

    /** Calls a module's `subject(...args)` in a new process, and gives a way to call the methods that it returns. */
    async subject(module, ...args) {
      const child = fork(new URL('subject.js', import.meta.url), {
        execArgv: ['--expose-gc', ...process.execArgv],
      })
      const exited = once(child, 'exit')
      cleanups.push(() => child.kill('SIGKILL') && exited)
      const died = exited.then(() => Promise.reject(new Error(`A process of ${module} died`)))
      died.catch(() => {})
      const call = async (method, ...values) => {
        child.send({ method, values })
        return (await Promise.race([once(child, 'message'), died]))[0].result
      }
      await call('load', module, ...args)
      return call
    },
  }

  try {
    return await work(scratch)
  } finally {
    for (const cleanup of cleanups.reverse()) await cleanup()
  }
}
