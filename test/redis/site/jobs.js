import { appendFileSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createWorkers } from 'hono-worker'
import { redis } from 'hono-worker/redis'

const { FOLDER, REDIS_PLACE } = process.env
const workers = createWorkers({ engine: redis(JSON.parse(REDIS_PLACE)), run: false })

const note = (what) => appendFileSync(join(FOLDER, 'journal'), `${what} ${process.pid}\n`)

/** Ends once the test has made the file `gate`. */
export async function work(_, job) {
  note('began')
  job.signal.addEventListener('abort', () => note('aborted'))
  await job.step('first', () => note('step'))
  job.progress({ done: 1, total: 2, message: 'Half way' })
  while (!existsSync(join(FOLDER, 'gate'))) await sleep(20, undefined, { signal: job.signal })
  return `Real page of ${job.id}`
}

export const defined = workers.define('defined', work)

export default workers
