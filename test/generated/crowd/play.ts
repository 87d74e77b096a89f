// Plays a crowd's history on two real apps. No order is foreseen: the ledger holds them to what is true of any.
import { Ledger } from './ledger.js'
import { printCrowd } from './scenario.js'

const SCOPES = ['public', 'ada', 'bob']
const ID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/g

/** Twice this is past `abandonAfter`, and past no other lifetime. */
const MOST_OF_ABANDON_AFTER = 200_000

const oneOf = (list, pick) => list[pick % list.length]

/** It leaves the scenario, as the rest of its history would say nothing. */
class Stranded extends Error {}

export class CrowdPlay {
  faults = []
  hasLeftTheScript = false
  #story = []
  #counts = { inputs: 0, values: 0, version: 1 }
  #ledger
  #waitNames

  constructor(host, number, scenario, place) {
    const { crowd } = scenario
    Object.assign(this, { host, number, scenario, place, crowd })
    this.#ledger = new Ledger(crowd, (kind, detail) => this.report(kind, detail))
    this.#waitNames = crowd.stages.flatMap(({ type }, n) => (/waitFor|brief/.test(type) ? [`value${n}`] : []))
    host.listeners.set(number, (news) =>
      news.fault ? this.report(news.fault, news.detail) : this.#ledger.hear(news),
    )
  }

  /** The crowds of a batch share one clock, so they end together. */
  static async endTogether(host, plays) {
    const inEach = (phase) => Promise.all(plays.map((play) => play.#unlessStopped(() => phase(play))))
    await inEach((play) => play.#restWaits())
    await host.skipTime(MOST_OF_ABANDON_AFTER)
    await inEach((play) => play.#someLeave())
    await host.skipTime(MOST_OF_ABANDON_AFTER)
    await inEach((play) => play.#finishAll())
    await Promise.all(plays.map((play) => play.call({ type: 'close' })))
  }

  call(action) {
    return this.host.call(this.number, { ...action, isCrowd: true })
  }

  report(kind, detail) {
    if (this.faults.some((fault) => fault.kind === kind)) return
    const ids = [...this.#ledger.workers.keys()]
    const story = [printCrowd(this.crowd), ...this.#story.map((line) => `- ${line}`), detail].join('\n')
    this.faults.push({
      kind,
      scenario: this.scenario,
      detail: story.replace(ID, (id) => `Worker ${ids.indexOf(id) + 1}`),
    })
  }

  run() {
    return this.#unlessStopped(async () => {
      // A batch has one crash, and the apps of a crowd stay open until all end together.
      if (!this.scenario.history.some(({ type }) => type === 'crash')) await this.host.crash()
      await this.#open(0, 1)
      for (const event of this.scenario.history) {
        if (!event.hurry) await this.#settle()
        await this[event.type](event)
      }
      await this.#settle()
    })
  }

  // Events

  /** Most are in one scope. Each of the others is a request, or else the app's own call. */
  async start({ pick, app }) {
    const scopes = [pick, pick, pick + 1, pick].slice(0, 2 + (pick % 3)).map((n) => oneOf(SCOPES, n))
    const starts = scopes.map((scope, n) => {
      const input = { n: ++this.#counts.inputs, scope, tag: `tag${this.#counts.inputs % 2}` }
      return this.#startOne(input, (app + (n >> 1)) % 2, this.crowd.wrapped || (pick + n) % 2 === 0)
    })
    await Promise.all(starts)
  }

  async pass({ pick }) {
    const labels = [...this.#ledger.gates.keys()]
    if (labels.length > 0) await this.#pass(pick % 3 === 0 ? labels : [oneOf(labels, pick)])
  }

  /** The value may be early, awaited, late or repeated. */
  async send({ pick, app }) {
    const { started } = this.#ledger
    const waiting = this.#ledger.unfinished.filter((worker) => this.#ledger.isWaiting(worker))
    const worker = oneOf(pick % 2 && waiting.length > 0 ? waiting : started, pick >> 1)
    const name = (pick % 2 && worker?.waitsFor) || oneOf(this.#waitNames, pick)
    if (worker && name) await this.#send(worker, name, app, pick % 5 === 0)
  }

  rerun(event) {
    return this.#startAgain(event, true)
  }

  join(event) {
    return this.#startAgain(event, false)
  }

  async cancel({ pick, app }) {
    const filter = pick % 4 === 3 ? { tag: 'tag1' } : { name: 'job', scope: oneOf(SCOPES, pick) }
    const matching = this.#ledger.unfinished.filter(
      ({ input }) => input.tag === filter.tag || input.scope === filter.scope,
    )
    for (const worker of matching) worker.mayStop = true
    await this.#act(`app ${app} cancels ${JSON.stringify(filter)}`, { type: 'cancel', app, filter })
    await this.#lookAtAll()
    for (const { id, state } of matching)
      if (state === 'unfinished') this.report('a cancel misses a Worker', id)
  }

  async reset({ pick, app }) {
    const worker = oneOf(this.#ledger.unfinished, pick)
    if (!worker) return
    for (const run of this.#ledger.started) if (run.input === worker.input) run.mayStop = true
    await this.#act(`app ${app} resets ${worker.id}`, { type: 'reset', app, id: worker.id })
    await this.#lookAtAll()
  }

  async close({ app }) {
    await this.#act(`app ${app} closes, and opens with version ${this.#counts.version}`, {
      type: 'close',
      app,
    })
    await this.#open(app)
    await this.#askAgain(1 - app)
  }

  /** The other app keeps its version. A wrapped handler's version is part of its key, so that has to stay too. */
  deploy(event) {
    if (!this.crowd.wrapped) this.#counts.version++
    return this.close(event)
  }

  async crash({ app }) {
    this.#story.push('both apps crash')
    await this.host.crash()
    this.#ledger.gates.clear()
    await this.#open(0, 1)
    if (this.crowd.wrapped) await this.call({ type: 'awaitRecovery' })
    await this.#askAgain(app)
  }

  // The end

  /** A wait exempts its Worker from `abandonAfter` once it is stored. */
  async #restWaits() {
    await this.#settle()
    const waiting = this.#ledger.unfinished.filter((worker) => this.#ledger.isWaiting(worker))
    await this.call({ type: 'awaitStoredWaits', ids: waiting.map(({ id }) => id) })
    for (const worker of waiting) worker.isExempt = true
  }

  async #someLeave() {
    if (!this.crowd.abandons) return
    for (const [n, worker] of this.#ledger.unfinished.entries()) {
      if (worker.isExempt) continue
      if (n % 3 === 0) await this.#startOne(worker.input, n % 2, true)
      else Object.assign(worker, { mayStop: true, isLeft: true })
      if (worker.isLeft) this.#story.push(`nobody asks for ${worker.id} any more`)
    }
  }

  async #finishAll() {
    const ledger = this.#ledger
    // Whether one that has called `waitFor` is exempt depends on whether it had to wait.
    const due = () => ledger.unfinished.filter(({ isLeft, calls }) => isLeft && calls.size === 0)
    await this.#act('abandonAfter passes', {
      type: 'watchForDeletion',
      ids: ledger.unfinished.map(({ id }) => id),
    })
    await this.#expectNone(due, 'an abandoned Worker stays')

    while (ledger.unfinished.length > 0) {
      await this.#settle()
      const waiting = ledger.unfinished.filter((worker) => ledger.isWaiting(worker))
      const sends = waiting.map((worker, n) => this.#send(worker, worker.waitsFor, n % 2, n === 1))
      await Promise.all([...sends, this.#pass([...ledger.gates.keys()])])
    }
    await this.#act('children whose parents have ended may go on', { type: 'finishTheRest' })
    ledger.checkOutcomes(this.#waitNames)
  }

  // Their parts

  async #unlessStopped(play) {
    if (this.hasLeftTheScript) return
    await play().catch((error) => {
      this.hasLeftTheScript = true
      if (!(error instanceof Stranded)) this.report('an action fails', error.message)
    })
  }

  #act(words, action) {
    this.#story.push(words)
    return this.call(action)
  }

  async #expectNone(workers, kind) {
    if (await this.host.until(() => workers().length === 0)) return
    const ids = workers().map(({ id }) => id)
    const found = await this.call({ type: 'look', ids })
    const gates = [...this.#ledger.gates.keys()]
    this.report(kind, `Found: ${JSON.stringify(found)}\nAt gates: ${gates.join(', ') || 'none'}`)
    throw new Stranded()
  }

  #settle() {
    return this.#expectNone(() => this.#ledger.stranded, 'a Worker is stranded')
  }

  async #open(...apps) {
    const { place, crowd } = this
    for (const app of apps)
      await this.call({ type: 'open', app, place, crowd, version: this.#counts.version })
  }

  async #lookAtAll() {
    const ids = this.#ledger.unfinished.map(({ id }) => id)
    for (const worker of await this.call({ type: 'look', ids })) this.#ledger.found(worker)
  }

  /** A wrapped handler resumes with the next request. */
  async #askAgain(app) {
    await this.#lookAtAll()
    for (const { input } of this.crowd.wrapped ? this.#ledger.unfinished : [])
      await this.call({ type: 'visit', app, input })
  }

  /** Gives the Worker, unless a request finds it finished. */
  async #startOne(input, app, isRequest, rerun) {
    const words = `app ${app} ${isRequest ? 'is asked for' : rerun ? 'reruns' : 'starts'} ${JSON.stringify(input)}`
    const id = await this.#act(words, { type: isRequest ? 'visit' : 'start', app, input, rerun })
    if (!id) return undefined
    const worker = Object.assign(this.#ledger.of(id), { input })
    if (!isRequest) worker.isExempt = true
    return worker
  }

  async #startAgain({ pick, app }, rerun) {
    const { started } = this.#ledger
    const input = oneOf(started, pick)?.input
    if (!input || this.crowd.wrapped) return
    const before = started.findLast((worker) => worker.input === input)
    const wasFinished = before.state !== 'unfinished'
    // Under another version, or after a failure, a plain start makes a new run too.
    if (wasFinished && !rerun && (before.state !== 'succeeded' || this.#counts.version > 1)) return
    const worker = await this.#startOne(input, app, false, rerun)
    await this.#lookAtAll()
    if (worker === before && wasFinished && rerun) this.report('a rerun reuses a finished run', before.id)
    if (worker !== before && before.state === 'unfinished') this.report('a start does not join', before.id)
    if (worker !== before && wasFinished && !rerun) this.report('a start does not reuse a result', before.id)
  }

  #pass(labels) {
    return labels.length > 0 && this.#act(`${labels.join(', ')} may go on`, { type: 'pass', labels })
  }

  async #send(worker, name, app, large) {
    const { id, state } = worker
    const value = `${name}.${++this.#counts.values}`
    const action = { type: 'send', app, id, name, value, large }
    const wasTaken = await this.#act(`app ${app} sends ${value}${large ? ', large,' : ''} to ${id}`, action)
    this.#ledger.sent(worker, name, value, wasTaken)
    if (wasTaken && state !== 'unfinished') this.report('a finished Worker takes a value', id)
    if (wasTaken) return
    await this.#lookAtAll()
    if (worker.state === 'unfinished') this.report('an unfinished Worker refuses a value', id)
  }
}
