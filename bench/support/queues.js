// The contenders, behind one shape: `add(n)`, `addMany(ns)`, and `onStored` once a job's outcome is saved.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'

export const silent = { debug() {}, info() {}, warn() {}, error: console.error }

/** Options for `openWorkers`, with which processes share their Workers on Redis too. */
export const SHARED = { prefix: 'shared' }

const isPostgres = (place) => place.startsWith('postgres:')

async function inThousands(all, add) {
  for (let at = 0; at < all.length; at += 1000) await add(all.slice(at, at + 1000))
}

/** `place` is a file's path, or the URL of a Redis or a Postgres. */
export async function openWorkers(place, { prefix = randomUUID(), ...options } = {}) {
  const { createWorkers } = await import('hono-worker')
  if (isPostgres(place)) {
    const { postgres } = await import('hono-worker/postgres')
    return createWorkers({ engine: postgres({ url: place }), ...options })
  }
  if (!place.startsWith('redis:')) return createWorkers({ database: place, ...options })
  const { redis } = await import('hono-worker/redis')
  return createWorkers({ engine: redis({ url: place, prefix }), ...options })
}

export const QUEUES = {
  async ours(place, run, { concurrency, onStored }) {
    const workers = await openWorkers(place, { concurrency })
    const job = workers.define('job', run)
    if (onStored) workers.on('succeeded', onStored)
    await workers.list()
    return { add: (n) => job.start(n), addMany: (all) => Promise.all(all.map((n) => job.start(n))) }
  },

  async bullmq(place, run, { concurrency, onStored }) {
    const { createPostgresBackend, Queue, Worker } = await import('bullmq')
    const name = randomUUID()
    // On Postgres, each of the jobs that run at once gets a connection.
    const [connection, backend] = isPostgres(place)
      ? [{ connectionString: place, migrate: true, max: concurrency }, createPostgresBackend]
      : [{ host: '127.0.0.1', port: Number(new URL(place).port) }]
    const queue = new Queue(name, { connection }, backend)
    const worker = new Worker(name, async ({ data }) => run(data), { connection, concurrency }, backend)
    if (onStored) worker.on('completed', onStored)
    await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()])
    const addMany = (all) =>
      inThousands(all, (some) => queue.addBulk(some.map((data) => ({ name: 'job', data }))))
    return { queue, add: (n) => queue.add('job', n), addMany }
  },

  // Its `work()` takes one batch every 500 ms at most, so this loop fetches with no pause while there are jobs.
  // As in `work()`, the next fetch does not wait for the last batch to be completed. A batch stores no results.
  async pgBoss(place, run, { concurrency: batchSize, onStored }) {
    const { default: PgBoss } = await import('pg-boss')
    const boss = await new PgBoss(place).on('error', console.error).start()
    const name = randomUUID()
    await boss.createQueue(name)
    async function complete(jobs) {
      await boss.complete(
        name,
        jobs.map(({ id }) => id),
      )
      for (const job of jobs) onStored(job)
    }
    async function work() {
      for (;;) {
        const jobs = await boss.fetch(name, { batchSize, priority: false })
        await Promise.all(jobs.map(({ data }) => run(data.n)))
        if (jobs.length > 0) void complete(jobs)
        else await sleep(10)
      }
    }
    void work()
    const addMany = (all) => inThousands(all, (some) => boss.insert(some.map((n) => ({ name, data: { n } }))))
    return { add: (n) => boss.send(name, { n }), addMany }
  },

  // It sets WAL and `synchronous = NORMAL` itself, as we do. It has no concurrency option, and stores no result.
  async plainjob(place, run, { onStored }) {
    const { default: Database } = await import('better-sqlite3')
    const { better, defineQueue, defineWorker } = await import('plainjob')
    const queue = defineQueue({ connection: better(new Database(place)), logger: silent })
    const options = { queue, logger: silent, pollIntervall: 10, onCompleted: onStored }
    defineWorker('job', ({ data }) => run(JSON.parse(data)), options).start()
    return { add: (n) => queue.add('job', n), addMany: (all) => queue.addMany('job', all) }
  },
}
