// Times every dashboard page on a SQLite file of many Workers: node bench/dashboard.js [records]
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Database from 'better-sqlite3'
import { createWorkers } from 'hono-worker'
import { dashboard } from 'hono-worker/dashboard'

const RECORDS = Number(process.argv[2] ?? 1_000_000)
const JOBS = 10
const MINUTES = 7 * 24 * 60
const READINGS = 21

/** Copies one real row, as a million real runs would take minutes. Every job has history for every minute. */
function seed(path) {
  const db = new Database(path)
  const varied = {
    seq: 'null',
    id: "'worker-' || n",
    key: 'hex(randomblob(16))',
    name: `'job-' || (n % ${JOBS})`,
    state: 'fate',
    result: "iif(fate = 'succeeded', result, null)",
    finished_at: "iif(fate = 'queued', null, finished_at)",
  }
  const columns = db.pragma('table_info(hono_worker_workers)').map(({ name }) => varied[name] ?? `"${name}"`)
  const upTo = (count) =>
    `with recursive numbers(n) as (select 0 union all select n + 1 from numbers limit ${count})`
  const fate = `case n / ${JOBS} % 100 / 5 when 0 then 'failed' when 1 then 'queued' when 2 then 'queued' else 'succeeded' end`
  db.pragma('cache_size = -300000')
  db.exec(`
    create temp table model as select * from hono_worker_workers;
    ${upTo(RECORDS)} insert into hono_worker_workers
      select ${columns} from (select n, ${fate} as fate from numbers) cross join model;
    insert or replace into hono_worker_counts
      select name, state, count(*), sum(length(input) + coalesce(length(result), 0))
      from hono_worker_workers group by name, state;
    ${upTo(MINUTES * JOBS)} insert into hono_worker_history
      select (${Math.floor(Date.now() / 60_000)} - n / ${JOBS}) * 60000, 'job-' || (n % ${JOBS}), 9, 1, 0, 9000, 2000
      from numbers;
  `)
  db.close()
}

async function measure(database) {
  const first = createWorkers({ database, ttl: Infinity })
  await first.define('model', () => ({ total: 1840, note: 'x'.repeat(100) })).wait({ month: '2026-01' })
  await first.close()
  seed(database)

  const workers = createWorkers({ database, logger: { info() {}, warn() {}, error: console.error } })
  const busy = workers.define('busy', () => new Promise(() => {}))
  for (let n = 0; n < 16; n++) await busy.start(n)
  busy.schedule('nightly', { cron: '0 3 * * *' })
  // A schedule is listed from its runner's next heartbeat.
  await sleep(1500)
  const newest = async (state) => (await workers.list({ name: 'job-3', state, limit: 1 })).items[0].id
  const pages = {
    'Overview, last hour': '',
    'Overview, 24 hours': '?range=24h',
    'Overview, 7 days': '?range=7d',
    'Overview of one job, 7 days': '?range=7d&name=job-3',
    Workers: '?view=workers',
    'Workers of one job and state': '?view=workers&name=job-3&state=failed',
    'Workers, far back': '?view=workers&cursor=1000',
    'A finished Worker': `?view=worker&id=${await newest('succeeded')}`,
    'The last Worker of a queue': `?view=worker&id=${await newest('queued')}`,
    Runners: '?view=runners',
    Schedules: '?view=schedules',
  }

  const app = dashboard(workers, { authorize: () => true })
  const rows = {}
  for (const [name, query] of Object.entries(pages)) {
    const times = []
    let page
    while (times.length < READINGS) {
      const began = performance.now()
      const answer = await app.request(`/${query}`)
      page = await answer.text()
      times.push(Number((performance.now() - began).toFixed(1)))
      if (!answer.ok) throw new Error(`${name} was answered with ${answer.status}`)
    }
    const median = times.toSorted((a, b) => a - b)[READINGS >> 1]
    rows[name] = { 'first (ms)': times[0], 'median (ms)': median, KiB: Math.round(page.length / 1024) }
  }
  const tiles = (await (await app.request('/')).text()).matchAll(/<span>(\w+)<\/span> <b>([\d,]+)/g)
  console.log([...tiles].map(([, state, count]) => `${state} ${count}`).join(', '))
  console.table(rows)
  await workers.close({ timeout: 0 })
}

const folder = mkdtempSync(join(tmpdir(), 'hono-worker-bench-'))
await measure(join(folder, 'workers.db')).finally(() => rmSync(folder, { recursive: true, force: true }))
