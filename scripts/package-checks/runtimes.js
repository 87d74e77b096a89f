// Bun and Deno, each with its own HTTP server.
import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { follow } from '../../dist/src/client.js'
import { NO_FSYNC, postgresServer } from '../../test/support/postgres-server.js'
import { redisServer } from '../../test/support/redis-server.js'
import { freePort } from '../free-port.js'
import { runThreadJob } from './node.js'
import { eventually, manifest, project, root, runExample } from './project.js'

const RUNTIMES = { Bun: ['bun'], Deno: ['deno', 'run', '-A'] }

const CLI = 'node_modules/hono-worker/dist/src/cli.js'

async function serve(app, runtime, port, ...args) {
  const server = app.start(...runtime, 'server.js', port, ...args)
  await eventually(() => fetch(`http://127.0.0.1:${port}/`))
  return server
}

/** A client follows a run through `kill -9`. The step before the crash is not done again. */
async function recoverFromCrash(app, runtime) {
  const port = await freePort()
  const first = await serve(app, runtime, port)
  let crashed
  const answer = follow(`http://127.0.0.1:${port}/crash`, {
    headers: { 'X-Asked-By': 'the client' },
    signal: AbortSignal.timeout(60_000),
    onOutput() {
      crashed ??= first.stop().then(() => serve(app, runtime, port))
    },
  })
  assert.deepEqual(await (await answer).json(), { stepRanIn: 1, attempt: 2, askedBy: 'the client' })
  return { port, server: await crashed }
}

async function runInCli(app, runtime) {
  const port = await freePort()
  const server = await serve(app, runtime, port)
  const runner = app.start(...runtime, CLI, 'run', 'jobs.js')
  const answer = await follow(`http://127.0.0.1:${port}/pid`, { signal: AbortSignal.timeout(60_000) })
  assert.equal(await answer.text(), String(runner.pid))
  assert.deepEqual(await runner.stop('SIGTERM'), [0, null])
  await server.stop()
}

async function checkRuntime(name, runtime, app) {
  await runExample(`the README's example on ${name}`, app, () => [...runtime, 'app.mjs'])
  runThreadJob(app, ...runtime)

  const redis = await (await redisServer()).start()
  const postgres = await (await postgresServer(NO_FSYNC)).start()
  try {
    for (const [engine, url] of Object.entries({ SQLite: '', Redis: redis.url, Postgres: postgres.url })) {
      app.env.STORAGE_URL = url
      const { port, server } = await recoverFromCrash(app, runtime)
      if (!url) assert.equal(await (await fetch(`http://127.0.0.1:${port}/held`)).text(), 'held')
      await server.stop()
      await runInCli(app, runtime)
      console.log(`ok: a crash and the CLI on ${name}, with ${engine}`)
    }
  } finally {
    await Promise.all([redis.remove(), postgres.remove()])
  }
}

export async function onBunAndDeno(tarball, tools) {
  const app = project('runtimes', tools)
  const { bullmq, ioredis, pg } = manifest.devDependencies
  app.install(tarball, 'hono@4', '@hono/node-server', `bullmq@${bullmq}`, `ioredis@${ioredis}`, `pg@${pg}`)
  cpSync(join(root, 'test/fixtures/runtimes'), app.cwd, { recursive: true })
  for (const [name, runtime] of Object.entries(RUNTIMES)) await checkRuntime(name, runtime, app)
}
