// One scenario's app, on storage of its own. Each action of the model's script is a method.
import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout as delay, setImmediate as turn } from 'node:timers/promises'
import { Hono } from 'hono'
import { createWorkers } from 'hono-worker'
import { coreOf } from '../../../dist/src/core/core-behind-workers.js'
import { longTimeout, sharingClock } from './clock.js'
import { Attempt, failure, padded, STREAM_LIMIT } from './job.js'
import { Reader, watchOutput } from './readers.js'

const HOUR = 3_600_000
export const quiet = { info() {}, warn() {}, error() {} }

/** The site whose job is running, for the blame of an unhandled rejection. */
export const runningSite = new AsyncLocalStorage()

/** The sites share it, as a pool for each would make hundreds of server processes. */
let pool

export async function storageAt(place) {
  if (place.database) return place
  if (place.schema) {
    const [{ postgres }, { Pool }] = await Promise.all([import('hono-worker/postgres'), import('pg')])
    pool ??= new Pool({ connectionString: place.url, max: 6, maxUses: 300, allowExitOnIdle: true })
    return { engine: sharingClock(postgres({ pool, schema: place.schema })) }
  }
  const { redis } = await import('hono-worker/redis')
  return { engine: sharingClock(redis(place)) }
}

export class Site {
  #gates = new Map()
  #readers = new Map()
  #timeout = longTimeout()
  #page = new AbortController()

  constructor(tell) {
    this.tell = tell
  }

  note(note) {
    this.tell({ note })
  }

  fault(kind, error) {
    this.tell({ fault: kind, detail: String(error?.stack ?? error) })
  }

  nextLook() {
    return delay(5)
  }

  gate(label, owner, signal) {
    this.note(`${label} is reached`)
    return new Promise((resolve, reject) => {
      const abort = () => reject(signal.reason)
      signal?.addEventListener('abort', abort)
      const open = (throws) => {
        signal?.removeEventListener('abort', abort)
        this.#gates.delete(label)
        resolve(throws)
      }
      this.#gates.set(label, { owner, open })
    })
  }

  /** Code that ignores its signal goes on at the next action, so that it runs beside its successor. */
  wakeEndedAttempts() {
    for (const { owner, open } of this.#gates.values()) if (owner?.isOver) open(false)
  }

  async open({ place, program, version, runs = true }) {
    const limits = { streamSize: STREAM_LIMIT }
    const shared = { logger: quiet, limits, concurrency: 100, backoff: 0, failureTtl: HOUR, grace: 0 }
    this.program = program
    this.workers = createWorkers({ ...(await storageAt(place)), ...shared })
    if (!runs) return
    this.#defineChild()
    this.#defineJob(version)
    for (const event of ['succeeded', 'failed', 'cancelled']) {
      this.workers.on(event, ({ id }) => this.note(`${this.childLabels.get(id) ?? id} has ${event}`))
    }
  }

  #defineChild() {
    this.childLabels = new Map()
    this.child = this.workers.define('child', async ({ name, fatal }, job) => {
      this.childLabels.set(job.id, `child ${name}`)
      if (await this.gate(`child ${name}: ${name} work`, undefined, job.signal)) throw failure(name, fatal)
      return `value of ${name}`
    })
  }

  #defineJob(version) {
    const { wrapped, method, submitted, retries, capped, ending } = this.program
    const options = { retries, version: String(version), timeout: this.#timeout.length }
    if (capped) options.maxRunning = 1
    const perform = (job) => runningSite.run(this, () => new Attempt(this, job).perform(version))
    this.app = new Hono()
    if (wrapped) {
      const route = { ...options, name: 'job', scope: 'public', hold: (c) => !!c.req.header('X-Hold') }
      const headers = ending === 'short' ? { 'Content-Length': '900000' } : {}
      const handler = async (c) => c.body(await perform(c.var.job), 200, headers)
      if (submitted) route.scope = () => 'ada'
      this.app.use(this.workers.submissions()).on(method, '/', this.workers.wrap(route, handler))
    } else {
      this.job = this.workers.define('job', (_, job) => perform(job), options)
      this.app.get('/', this.job.page({ input: () => 'input' }), (c) => c.text('ready'))
    }
  }

  async start() {
    return this.program.wrapped ? this.#visit() : (await this.job.start('input')).id
  }

  async retry({ id }) {
    const headers = { 'Hono-Worker': `retry.${id}` }
    if (!this.program.submitted) return this.#visit(headers)
    const { status } = await this.app.request(this.urlOf(id), { headers })
    if (status !== 500 && status !== 410) throw new Error(`Retry of a submission answered ${status}`)
    return this.#visit()
  }

  /** Where a run is followed. */
  urlOf(id, command) {
    const parameters = [
      this.program.submitted && `=hono-worker-run.${id}`,
      command && `=hono-worker.${command}.${id}`,
    ]
    return `/?${parameters.filter(Boolean).join('&')}`.replace(/\?$/, '')
  }

  async #visit(headers) {
    const { method, submitted } = this.program
    const response = await this.app.request('/', { method, headers, body: submitted ? 'input' : undefined })
    if (response.status !== 202) throw new Error(`The route answered ${response.status}, not 202`)
    return (await response.json()).id
  }

  pass({ gate, throws }) {
    this.#gates.get(gate).open(throws)
  }

  async rerun() {
    return (await this.job.start('input', { rerun: true })).id
  }

  async send({ id, name, value, large, isTaken }) {
    const answer = await this.workers.send(id, name, padded(value, large, 70_000))
    if (answer !== isTaken) throw new Error(`workers.send() gave ${answer}`)
  }

  /** A wait is stored a moment after it has begun, and only then is the attempt at rest. */
  async awaitStoredWait({ id }) {
    const { records } = coreOf(this.workers).engine
    while (!(await records.get(id)).waiting) await this.nextLook()
  }

  async cancel({ id, byFilter }) {
    if (byFilter) await this.workers.cancel({ name: 'job' })
    else await (this.program.wrapped ? this.workers.cancel(id) : this.job.cancel('input'))
  }

  async reset({ id }) {
    await (this.program.wrapped ? this.workers.reset(id) : this.job.reset('input'))
  }

  timeout() {
    this.#timeout.runOut()
  }

  async close({ patient }) {
    this.#page.abort()
    // close() gives up on a reader that has stalled for five seconds, which on a busy machine one may have.
    for (const reader of this.#readers.values())
      if (patient && performance.now() - reader.joinedAt > 2500) reader.resume()
    const closed = this.workers.close({ timeout: patient ? 60_000 : 0 })
    await (patient ? turn() : closed)
    for (const reader of this.#readers.values()) reader.resume()
    await closed
    if (this.#timeout.isPending()) this.fault("an attempt's timer is left behind", 'It outlived close()')
  }

  /** Nothing tells that a reader has found its run. These reads queue behind the reader's own. */
  async join({ reader, stalls, id }) {
    this.#readers.set(reader, new Reader(this, reader, stalls, id))
    for (let reads = 0; reads < 4; reads++) await turn(await this.workers.get(id))
  }

  resume({ reader }) {
    this.#readers.get(reader).resume()
  }

  leave({ reader }) {
    this.#readers.get(reader).leave()
  }

  watch(page) {
    this.#page.abort()
    this.#page = new AbortController()
    return watchOutput(this, page, this.#page.signal)
  }

  /** The Worker by its id and, for a defined job, by its input too. */
  async look({ id }) {
    const found = [await this.workers.get(id), ...(this.job ? [await this.job.get('input')] : [])]
    return found.map((worker) => ({ id: worker?.id, state: worker?.state, attempt: worker?.attempt }))
  }
}
