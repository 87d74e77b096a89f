// One crowd's two apps, on storage of their own. Each action of crowd/play.ts is a method.
import { setTimeout as delay } from 'node:timers/promises'
import { Hono } from 'hono'
import { createWorkers } from 'hono-worker'
import { coreOf } from '../../../dist/src/core/core-behind-workers.js'
import { quiet, storageAt } from './site.js'

const HOUR = 3_600_000
const ABANDON_AFTER = 300_000
const RATE_SPAN = 200
const BRIEF_WAIT = 40
const LARGE = 70_000

const SHARED = { logger: quiet, backoff: 0, failureTtl: HOUR, grace: 0, lease: HOUR }

const briefly = (id, worker) => ({
  id,
  state: worker?.state ?? 'gone',
  attempt: worker?.attempt,
  error: worker?.error?.message,
})

export class CrowdSite {
  #crowd
  #apps = []
  #gates = new Map()
  #watched = []

  constructor(tell) {
    this.tell = tell
  }

  async open({ app = 0, place, crowd, version }) {
    const concurrency = crowd?.concurrency || 100
    const workers = createWorkers({ ...(await storageAt(place)), ...SHARED, concurrency })
    this.#apps[app] = { workers }
    if (!crowd) return
    this.#crowd = crowd
    this.#defineJob(app, String(version))
    for (const event of ['succeeded', 'failed', 'cancelled'])
      workers.on(event, (worker) => this.tell({ ended: briefly(worker.id, worker) }))
  }

  async close({ app }) {
    if (app === undefined) this.#watched = []
    const apps = app === undefined ? this.#apps : [this.#apps[app]]
    for (const one of apps) one.isClosed = true
    await Promise.all(apps.map(({ workers }) => workers.close({ timeout: 0 })))
  }

  async start({ app, input, rerun }) {
    return (await this.#apps[app].job.start(input, { scope: input.scope, rerun })).id
  }

  async visit({ app, input }) {
    const response = await this.#apps[app].routes.request(`/?${new URLSearchParams(input)}`)
    if (response.status === 202) return (await response.json()).id
    if (response.status !== 200) throw new Error(`The route answered ${response.status}`)
  }

  pass({ labels }) {
    for (const label of labels) this.#gates.get(label)?.open()
  }

  send({ app, id, name, value, large }) {
    return this.#apps[app].workers.send(id, name, { value, padding: '~'.repeat(large ? LARGE : 0), large })
  }

  cancel({ app, filter }) {
    return this.#apps[app].workers.cancel(filter)
  }

  reset({ app, id }) {
    return this.#apps[app].workers.reset(id)
  }

  look({ ids }) {
    return Promise.all(ids.map(async (id) => briefly(id, await this.#workers.get(id))))
  }

  /** A request that comes before this finds its Worker running, so a visitor would have to ask once more. */
  async awaitRecovery() {
    while ((await this.#workers.list({ name: 'job', state: 'running' })).items.length > 0) await delay(50)
  }

  async awaitStoredWaits({ ids }) {
    const { records } = coreOf(this.#workers).engine
    for (const id of ids) while (!(await records.get(id)).waiting) await delay(20)
  }

  async finishTheRest() {
    const unfinished = { state: ['queued', 'running'], results: false }
    while ((await this.#workers.list(unfinished)).items.length > 0) {
      for (const { open } of this.#gates.values()) open()
      await delay(50)
    }
  }

  /** No event tells of a deletion. */
  watchForDeletion({ ids }) {
    this.#watched = this.#crowd.abandons ? ids : []
    const watch = async () => {
      while (this.#watched.length > 0) {
        const found = await this.look({ ids: this.#watched })
        for (const worker of found) if (worker.state === 'gone') this.tell({ ended: worker })
        this.#watched = this.#watched.filter((_, n) => /queued|running/.test(found[n].state))
        await delay(100)
      }
    }
    watch().catch((error) => this.#workers && this.#fault('a read fails', error.stack))
  }

  /** Of an app that is open, if any is. */
  get #workers() {
    return this.#apps.find(({ isClosed }) => !isClosed)?.workers
  }

  #fault(fault, detail) {
    this.tell({ fault, detail })
  }

  #defineJob(app, version) {
    const { wrapped, maxRunning, maxRunningPerScope, rate, abandons } = this.#crowd
    const own = this.#apps[app]
    const options = {
      version,
      retries: 3,
      maxActivePerScope: Infinity,
      maxRunning: maxRunning || Infinity,
      maxRunningPerScope: maxRunningPerScope || Infinity,
      rate: { limit: rate || Infinity, per: RATE_SPAN },
      abandonAfter: abandons ? ABANDON_AFTER : Infinity,
    }
    const inputOf = (c) => ({ ...c.req.query(), n: Number(c.req.query('n')) })
    const scope = (c) => c.req.query('scope')
    const perform = (input, job) => this.#perform(app, input, job)
    const tags = ({ tag }) => [tag]
    own.routes = new Hono()
    if (wrapped) {
      const route = { ...options, name: 'job', scope, tags: (c) => tags(inputOf(c)) }
      own.job = own.workers.define('child', perform, { tags })
      own.routes.get(
        '/',
        own.workers.wrap(route, async (c) => c.text(await perform(inputOf(c), c.var.job))),
      )
    } else {
      own.job = own.workers.define('job', perform, { ...options, tags })
      own.routes.get('/', own.job.page({ input: inputOf, scope }), (c) => c.text('ready'))
    }
  }

  async #perform(app, input, job) {
    const { job: children, workers } = this.#apps[app]
    const { wrapped, rate, stages } = this.#crowd
    const isCapped = !wrapped || !input.parent
    const about = { app, owner: input.parent ?? job.id, scope: input.scope, isCapped }
    const work = (name) => job.step(name, () => this.#gate(job, name, about))
    if (rate && isCapped) await this.#noteStart(workers, job)
    if (input.parent) return work('child')

    for (const [n, { type }] of stages.entries()) {
      if (type === 'work' || type === 'flaky') await work(`${type}${n}`)
      if (type === 'flaky') await this.#throwOnce(job, `throw${n}`)
      if (type === 'child')
        await children.wait({ ...input, parent: job.id, stage: n }, { scope: input.scope })
      if (type === 'brief' && (await this.#waitFor(job, `value${n}`, BRIEF_WAIT))) continue
      if (type === 'brief' || type === 'waitFor') await this.#waitFor(job, `value${n}`)
    }
    await work('end')
    return 'done'
  }

  async #noteStart(workers, job) {
    const to = Date.now()
    const worker = await workers.get(job.id)
    if (worker?.attempt === job.attempt)
      this.tell({ began: { from: Number(worker.startedAt), to, per: RATE_SPAN } })
  }

  async #throwOnce(job, name) {
    if ((await job.step(name, () => job.attempt)) === job.attempt) throw new Error(`${name} broke`)
  }

  /** Gives whether the value came in time. */
  async #waitFor(job, name, timeout) {
    const call = { id: job.id, name, isBrief: timeout !== undefined }
    this.tell({ awaits: call })
    try {
      const { value, padding, large } = await job.waitFor(name, { timeout })
      this.tell({ settled: { ...call, value: padding.length === (large ? LARGE : 0) ? value : 'a part' } })
      return true
    } catch (error) {
      if (error.name !== 'TimeoutError' || !call.isBrief || job.signal.aborted) throw error
      this.tell({ settled: { ...call, value: 'timeout' } })
      return false
    }
  }

  #gate(job, name, about) {
    const { id, attempt, signal } = job
    const label = `${id} attempt ${attempt} at ${name}`
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      const leave = (settle) => () => {
        if (this.#gates.delete(label)) this.tell({ left: label })
        settle(signal.reason)
      }
      signal.addEventListener('abort', leave(reject))
      this.#gates.set(label, { ...about, id, attempt, label, open: leave(resolve) })
      this.tell({ reached: { ...about, label } })
      const { maxRunning, maxRunningPerScope } = this.#crowd
      void this.#checkCap('maxRunning', maxRunning, () => true)
      void this.#checkCap('maxRunningPerScope', maxRunningPerScope, ({ scope }) => scope === about.scope)
    })
  }

  /** An attempt that was cancelled in the other app has lost its place a moment before it hears so. */
  async #checkCap(name, cap, matches) {
    const gates = [...this.#gates.values()].filter((gate) => gate.isCapped && matches(gate))
    if (!cap || gates.length <= cap) return
    const found = await this.look({ ids: gates.map(({ id }) => id) }).catch(() => [])
    const holders = gates.filter(
      ({ attempt }, n) => found[n]?.state === 'running' && found[n].attempt === attempt,
    )
    if (holders.length > cap) this.#fault(`${name} is exceeded`, holders.map(({ label }) => label).join(', '))
  }
}
