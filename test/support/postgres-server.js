// Free of vitest, so that bench/ can use it too.

import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import pg from 'pg'
import { freePort } from '../../scripts/free-port.js'
import { findProgram } from '../../scripts/programs.js'

/** Waits for no disk. It still keeps every commit when Postgres crashes, though not when the machine does. */
export const NO_FSYNC = { fsync: 'off' }

/** Postgres and PgBouncer refuse to run as root. Gives the options to spawn them with, in a folder of their own. */
function sandbox(files) {
  const cwd = mkdtempSync(join(tmpdir(), 'hono-worker-postgres-'))
  const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  const user = process.getuid?.() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text, { mode: 0o600 })
  if (user) for (const name of ['.', ...Object.keys(files)]) chownSync(join(cwd, name), user.uid, user.gid)
  return { cwd, env: { ...process.env, LC_ALL: 'C' }, ...user }
}

/** Runs SQL on a connection of its own, and gives the rows. */
export async function queryAt(url, text, values) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  return (await client.query(text, values).finally(() => client.end())).rows
}

function controls({ program, args, options, port, ready, stopSignal }) {
  const url = `postgres://app@127.0.0.1:${port}/postgres`
  let child
  const server = {
    port,
    url,
    sql: (text, values) => queryAt(url, text, values),
    /** Everything that it has logged. */
    log: '',
    async start() {
      const from = server.log.length
      child = spawn(program, args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] })
      await new Promise((resolve, reject) => {
        let started = false
        child.stderr.on('data', (text) => {
          server.log += text
          started ||= ready.test(server.log.slice(from))
          if (started) resolve()
        })
        child.once('exit', () => reject(new Error(`${program} did not start:\n${server.log.slice(from)}`)))
      })
      return server
    },
    async stop(signal = stopSignal) {
      if (child?.kill(signal)) await once(child, 'exit')
    },
    /** As a crash: Postgres ends its processes at once, and replays its log when it next starts. */
    kill: () => server.stop('SIGQUIT'),
    restart: () => server.stop().then(server.start),
    async remove() {
      await server.kill()
      rmSync(options.cwd, { recursive: true, force: true })
    },
  }
  return server
}

/**
 * A Postgres of one's own on a free loopback port, not yet started. It trusts the superuser `app`. `settings` are those
 * of postgresql.conf. `files` are written beside its data folder, so a setting names one as `../name`.
 */
export async function postgresServer(settings = {}, files = {}) {
  const program = realpathSync(findProgram('postgres'))
  const options = sandbox(files)
  const port = await freePort()
  const initdb = ['-D', 'data', '-U', 'app', '-A', 'trust', '-E', 'UTF8', '--no-sync']
  await promisify(execFile)(join(dirname(program), 'initdb'), initdb, options)
  const all = { listen_addresses: '127.0.0.1', port, unix_socket_directories: '', ...settings }
  const args = ['-D', 'data', ...Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`])]
  return controls({ program, args, options, port, ready: /ready to accept conn/, stopSignal: 'SIGINT' })
}

/** A PgBouncer in transaction mode in front of the Postgres on `port`, not yet started. */
export async function pgbouncerServer({ port: behind }) {
  const port = await freePort()
  const config = `[databases]
* = host=127.0.0.1 port=${behind}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = transaction
`
  const options = sandbox({ config, users: '"app" ""\n' })
  const program = findProgram('pgbouncer')
  return controls({ program, args: ['config'], options, port, ready: /process up/, stopSignal: 'SIGTERM' })
}
