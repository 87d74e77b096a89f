// npx tsx test/compatibility/write.ts, after a build: stores this version's data, in a folder that is never changed again.
import { execFileSync } from 'node:child_process'
import { mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { createWorkers } from 'hono-worker'
import { postgres } from 'hono-worker/postgres'
import { redis } from 'hono-worker/redis'
import { Redis } from 'ioredis'
import { findProgram } from '../../scripts/programs.js'
import { gate } from '../support/gate.js'
import { postgresServer } from '../support/postgres-server.js'
import { redisServer } from '../support/redis-server.js'
import { INPUT, LOG, program } from './program.js'
import { large, program020, upload } from './program-0.2.0.js'
import { program030 } from './program-0.3.0.js'

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
const dir = fileURLToPath(new URL(`data/${version}`, import.meta.url))
const A_CENTURY = 100 * 365 * 86_400_000

// A stored stack would name folders of whichever machine this ran on.
Error.stackTraceLimit = 0

async function write(storage) {
  const workers = createWorkers({ ...storage, logger: LOG, ttl: Infinity, failureTtl: Infinity })
  const midway = gate()
  const { sales, broken, later, stepped, request } = program(workers, { writing: true, onStep: midway.pass })
  await sales.wait(INPUT, { scope: 'ada' })
  await broken.wait().catch(() => {})
  await later.start('delayed', { delay: A_CENTURY })
  await later.start('cancelled', { delay: A_CENTURY })
  await later.cancel('cancelled')
  await request()
  await stepped.start()
  await midway.reached
  await writeSince020(workers)
  await writeSince030(workers)
  await workers.close({ timeout: 0 })
}

async function writeSince020(workers) {
  const midway = gate()
  const jobs = program020(workers, { writing: true, onStep: midway.pass })
  await jobs.largeResult.wait()
  await jobs.streamed.wait()
  await jobs.uploaded.start(upload(), { delay: A_CENTURY })
  await jobs.explained.wait().catch(() => {})
  for (const language of ['en', 'de']) await jobs.inLanguage(language)
  await jobs.resumed.start()
  await midway.reached
}

async function writeSince030(workers) {
  const jobs = program030(workers, { writing: true })
  const { id } = await jobs.approval.start()
  await workers.send(id, 'first', large('sent'))
  await workers.send(id, 'early', new Date(7))
  while (!(await (await jobs.request('/approval')).text()).includes('Waiting for the second')) await sleep(20)
  await jobs.rationed.wait(1)
  await jobs.rationed.start(2, { scope: 'grace' })
  await jobs.order('two bolts')
}

mkdirSync(new URL('data', import.meta.url), { recursive: true })
mkdirSync(dir)
await write({ database: `${dir}/workers.db` })
rmSync(`${dir}/workers.db-runners`, { recursive: true })

const server = await (await redisServer({ dir })).start()
await write({ engine: redis({ url: server.url }) })
const client = new Redis(server.url)
await client.save()
client.disconnect()
await server.remove()

const database = await (await postgresServer()).start()
await write({ engine: postgres({ url: database.url }) })
const dump = join(dirname(realpathSync(findProgram('postgres'))), 'pg_dump')
const sql = execFileSync(dump, ['--inserts', '--no-owner', database.url], {
  encoding: 'utf8',
  maxBuffer: 2 ** 28,
})
// Only psql knows the commands that begin with a backslash.
writeFileSync(`${dir}/postgres.sql.gz`, gzipSync(sql.replace(/^\\(un)?restrict .*$/gm, '')))
await database.remove()
