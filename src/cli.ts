#!/usr/bin/env node
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import type { Core } from './core/core.js'
import { coreOf } from './core/core-behind-workers.js'
import { DEFAULT_SCHEMA, migrationSql, SCHEMA_RULE } from './engine/postgres/migrations.js'
import { DEFAULT_CLOSE_TIMEOUT } from './jobs/defaults.js'

const USAGE = `Usage: hono-worker run <module> [options]
       hono-worker sql [--schema <name>]

"run" runs the jobs that <module> defines. Its default export is the object from
createWorkers(). The jobs run here even if that was made with run: false.

"sql" prints the SQL that makes or upgrades the schema of hono-worker/postgres.
It applies only what is missing, so it is safe to run again.

Options:
  --concurrency <n>  how many jobs run at once (default: as the module says)
  --timeout <ms>     how long running jobs get to finish at shutdown before
                     they are requeued (default: ${DEFAULT_CLOSE_TIMEOUT})
  --schema <name>    as the option of postgres() (default: ${DEFAULT_SCHEMA})
  -h, --help         show this help

SIGTERM or SIGINT shuts down cleanly. A second one exits at once.`

/** Under npx, one Ctrl-C arrives twice: from the terminal, and passed on by npm. */
const SAME_SIGNAL_WITHIN = 500

const CHECK_PARENT_EVERY = 250
const FIRST_PARENT = process.ppid

class UsageError extends Error {}

function wholeNumber(flag: string, value: string | undefined, least: number): number | undefined {
  if (value === undefined) return undefined
  if (/^\d+$/.test(value) && Number(value) >= least) return Number(value)
  throw new UsageError(`--${flag} must be a whole number, ${least} or more, but is ${JSON.stringify(value)}`)
}

/** Gives what to run, or else the text to print. */
function parse(args: string[]): { file: string; concurrency?: number; timeout: number } | string {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      concurrency: { type: 'string' },
      timeout: { type: 'string' },
      schema: { type: 'string' },
      help: { type: 'boolean', short: 'h' },
    },
  })
  if (values.help) return USAGE
  const [command, file, ...rest] = positionals
  if (command === 'sql') {
    const { schema = DEFAULT_SCHEMA, ...others } = values
    if (file || Object.keys(others).length > 0) throw new UsageError('"sql" takes only --schema')
    if (!SCHEMA_RULE.accepts(schema)) throw new UsageError(`--schema must be ${SCHEMA_RULE.expected}`)
    return migrationSql(schema)
  }
  if (command !== 'run')
    throw new UsageError(command ? `Unknown command ${JSON.stringify(command)}` : 'No command given')
  if (!file || rest.length > 0) throw new UsageError('"run" takes one module')
  if (values.schema !== undefined) throw new UsageError('--schema belongs to "sql"')
  return {
    file: resolve(file),
    concurrency: wholeNumber('concurrency', values.concurrency, 1),
    timeout: wholeNumber('timeout', values.timeout, 0) ?? DEFAULT_CLOSE_TIMEOUT,
  }
}

async function load(file: string): Promise<Core> {
  if (!existsSync(file)) throw new UsageError(`${file} does not exist`)
  const module = await import(pathToFileURL(file).href).catch((error) => {
    if (error?.code !== 'ERR_UNKNOWN_FILE_EXTENSION') throw error
    throw new UsageError(`${error.message}. Compile it, or run with NODE_OPTIONS="--import tsx"`)
  })
  try {
    return coreOf(module.default?.default ?? module.default, `The default export of ${file}`)
  } catch (error) {
    throw new UsageError((error as Error).message)
  }
}

function stopOnSignal(core: Core, timeout: number): void {
  let askedAt: number | undefined
  async function stop(): Promise<void> {
    if (askedAt !== undefined) {
      if (performance.now() - askedAt > SAME_SIGNAL_WITHIN) process.exit(1)
      return
    }
    askedAt = performance.now()
    console.log('hono-worker: shutting down')
    await core.close(timeout)
    // The module may hold connections of its own, and an aborted job may ignore its signal.
    process.exit(0)
  }
  // Ahead of any handler in the module, as the first call of close() sets the timeout.
  process.prependListener('SIGTERM', stop).prependListener('SIGINT', stop)
  // Windows has no SIGTERM, so process managers there send this message.
  process.on('message', (message) => message === 'shutdown' && stop())
  // A SIGTERM to npx ends the shell between it and us, and never arrives here.
  if (process.env.npm_lifecycle_event === 'npx') {
    setInterval(() => process.ppid !== FIRST_PARENT && askedAt === undefined && stop(), CHECK_PARENT_EVERY)
  }
}

async function main(): Promise<void> {
  const options = parse(process.argv.slice(2))
  if (typeof options === 'string') return console.log(options)
  const core = await load(options.file)
  const names = [...core.definitions.values()].filter((job) => job.execute).map((job) => job.name)
  if (names.length === 0) throw new UsageError(`${options.file} defines no job: call workers.define() there`)

  stopOnSignal(core, options.timeout)
  core.runner.enable(options.concurrency)
  setInterval(() => {}, 2 ** 30)
  console.log(
    `hono-worker: running ${JSON.stringify(names)}, ${core.runner.describe().concurrency} at a time`,
  )
}

main().catch((error) => {
  const usage = error instanceof UsageError || String(error?.code).startsWith('ERR_PARSE_ARGS')
  console.error(usage ? `hono-worker: ${error.message}\nTry "hono-worker --help".` : error)
  process.exit(usage ? 2 : 1)
})
