// The plain model. It turns a program and a history into a script: each action, and all that should follow it.
// It imports nothing of the library.
import { setImmediate as turn } from 'node:timers/promises'
import { ModelAttempt } from './model-job.js'

const SENT_PADDING = 70_000

export async function scriptOf(program, history) {
  const model = new Model(program)
  await model.act({ type: 'open', version: 1 })
  for (const { after, type, pick } of history) {
    const isThere = (passed) => passed === after || model.gates.some(({ name }) => name === after)
    // Half of those that are held up by a wait find the job there.
    const goesOn = () => model.gates.length > 0 || (model.run.waitsFor && pick % 2 === 0)
    for (let passed = 0; goesOn() && !isThere(passed); passed++) await model.goOn(pick + passed)
    await model[type](pick)
  }
  while (model.gates.length > 0 || model.run.waitsFor) await model.goOn(0)
  await model.join()
  while (model.readers.some((reader) => reader.stalls)) await model.resume(0)
  return model.script
}

class Model {
  script = []
  version = 1
  /** The run that answers for the job's key, and its attempt if that is running. */
  run
  attempt
  gates = []
  children = new Map()
  readers = []
  #counts = { runs: 0, readers: 0, time: 0, values: 0 }
  #passes = new Map()
  #beat

  constructor(program) {
    this.program = program
  }

  now() {
    return ++this.#counts.time
  }

  /** One of these has to be noted after the present action. */
  expect(...alternatives) {
    this.#beat.notes.push(alternatives)
  }

  /** Names a rule that decides this action's outcome, for the report of a fault. */
  relyOn(rule) {
    this.#beat.rules.push(rule)
  }

  /** Adds an action to the script. Whenever the job has no run, someone then starts one. */
  async act(action, effect = () => {}) {
    const beat = { action, notes: [], aborts: [], rules: [] }
    this.#beat = beat
    this.script.push(beat)
    effect()
    await turn()
    this.#serveReaders()
    const { run } = this
    if (!run) return this.act({ type: 'start' }, () => this.#startRun())
    const state = run.waitsFor && !this.attempt ? 'queued' : run.state
    beat.worker = { run: run.number, state, attempt: run.attempts, isWaiting: !!run.waitsFor }
    beat.output = run.latest.lines.map(({ text, optional }) => ({ text, optional }))
  }

  // Gates

  /** Resolves to whether the code behind it throws, which it does the first `fails` times. */
  gate(owner, name, fails = 0) {
    const label = `${owner.label}: ${name}`
    this.expect(`${label} is reached`)
    return new Promise((open) => this.gates.push({ owner, name, label, fails, open }))
  }

  pass(pick) {
    this.gates.sort((a, b) => (a.label < b.label ? -1 : 1))
    const [{ name, label, fails, open }] = this.gates.splice(pick % this.gates.length, 1)
    const passes = this.#passes.get(name) ?? 0
    this.#passes.set(name, passes + 1)
    return this.act({ type: 'pass', gate: label, throws: passes < fails }, () => open(passes < fails))
  }

  goOn(pick) {
    return this.gates.length > 0 ? this.pass(pick) : this.#send(this.run.waitsFor, pick)
  }

  // Sent values

  /** A wrapped handler waits in memory. A defined job's attempt ends, and so never gets past this. */
  awaitValue(name) {
    this.run.waitsFor = name
    if (!this.program.wrapped) this.#endAttempt('wait')
    return new Promise((resolve) => {
      this.run.latest.resume = resolve
    })
  }

  /** It may be early, awaited, repeated, or too late for the run. */
  async send(pick) {
    const names = this.program.body.filter(({ type }) => type === 'waitFor').map(({ name }) => name)
    if (names.length > 0) await this.#send(names[pick % names.length], pick)
  }

  #send(name, pick) {
    const { run } = this
    const [value, large, isTaken] = [
      `value ${++this.#counts.values}`,
      pick % 3 === 2,
      run.state === 'running',
    ]
    return this.act({ type: 'send', name, value, large, isTaken }, () => {
      if (!run.sent.has(name)) run.sent.set(name, large ? `${value}<${SENT_PADDING}>` : value)
      if (run.waitsFor !== name) return
      run.waitsFor = undefined
      if (this.attempt) this.attempt.resume()
      else this.#beginAttempt()
    })
  }

  // Runs and attempts

  #startRun(buttonPressedAt = 0) {
    this.run = {
      number: ++this.#counts.runs,
      state: 'running',
      attempts: 0,
      failures: 0,
      retriedAt: 0,
      buttonPressedAt,
      steps: new Map(),
      failedSteps: new Map(),
      sent: new Map(),
      timedOut: new Set(),
    }
    this.#beginAttempt()
  }

  #beginAttempt() {
    const attempt = new ModelAttempt(this, this.run)
    this.attempt = attempt
    this.run.latest = attempt
    attempt.perform().then(
      (result) => {
        this.run.result = result
        this.attempt = undefined
        this.#finish('succeeded')
      },
      (error) => {
        if (error instanceof Error) throw error
        this.#endAttempt('failure', { optional: attempt.stepsUnderWay === 0 && !error.stopsTheJob })
        this.#retryOrFail(error)
      },
    )
  }

  /** A crash has no `cause`, as nobody is left to hear of it. */
  #endAttempt(cause, { optional = false } = {}) {
    const { attempt } = this
    if (!attempt) return
    if (cause) this.#beat.aborts.push({ attempt: attempt.label, cause, optional })
    this.gates = this.gates.filter((gate) => gate.owner !== attempt)
    this.attempt = undefined
  }

  #retryOrFail({ fatal }) {
    const { run } = this
    if (fatal || ++run.failures > this.program.retries) return this.#finish('failed')
    run.failedSteps.clear()
    run.retriedAt = this.now()
    this.#beginAttempt()
  }

  #finish(state) {
    this.run.state = state
    this.run.waitsFor = undefined
    this.expect(`run ${this.run.number} has ${state}`)
  }

  startChild({ name, fails }) {
    const child = { label: `child ${name}` }
    child.failed = new Promise((resolve) => {
      child.begin = async () => {
        const threw = await this.gate(child, `${name} work`, fails)
        child.begin = undefined
        if (threw) child.failedAt = this.now()
        this.expect(`${child.label} has ${threw ? 'failed' : 'succeeded'}`)
        resolve(threw)
      }
    })
    this.children.set(name, child)
    child.begin()
    return child
  }

  // Events

  async cancel(pick) {
    await this.act({ type: 'cancel', byFilter: pick % 2 === 1 }, () => {
      if (this.run.state !== 'running') return
      this.#endAttempt('cancel')
      this.#finish('cancelled')
    })
  }

  async reset() {
    await this.act({ type: 'reset' }, () => {
      this.#endAttempt('reset')
      if (this.run.state === 'running') this.run.state = 'reset'
      this.run = undefined
    })
  }

  /** Time that is spent waiting does not count. */
  async timeout() {
    if (this.run.state !== 'running') return
    await this.act({ type: 'timeout' }, () => {
      if (this.run.waitsFor) return
      this.#endAttempt('timeout')
      this.#retryOrFail({})
    })
  }

  /** Retry does nothing to a submission, so the visitor then sends it again. */
  async retry() {
    if (this.run.state !== 'failed' && this.run.state !== 'cancelled') return
    await this.act({ type: 'retry' }, () => this.#startRun(this.program.submitted ? 0 : this.now()))
  }

  /** It joins an unfinished run. */
  async rerun() {
    if (this.program.wrapped) return
    await this.act({ type: 'rerun' }, () => this.run.state === 'running' || this.#startRun())
  }

  async refresh() {
    if (this.run.state !== 'cancelled') await this.act({ type: 'refresh' })
  }

  async close() {
    await this.#shutDown()
    await this.#reopen()
  }

  async crash() {
    this.#stopProcess({ type: 'crash' })
    this.readers = []
    await this.#reopen()
  }

  async deploy() {
    await this.#shutDown()
    this.version++
    const { wrapped, submitted } = this.program
    if (submitted) return this.#reopen()
    if (wrapped || this.run.state === 'succeeded' || this.run.state === 'failed') this.run = undefined
    await this.#reopen(wrapped ? undefined : 'versions')
  }

  /** With nothing at work, `close()` is given time. It has to let the readers of a result finish, and end a wait at once. */
  async #shutDown() {
    const patient = this.gates.length === 0
    this.#stopProcess({ type: 'close', patient }, 'shutdown')
    this.#interruptSubmission()
    for (const { label, run, source } of this.readers) {
      const whole = `${label} gets ${run.result}`
      if (!source) this.expect(`${label} is refused: closed`)
      else if (source !== run.latest || run.state !== 'succeeded') this.expect(`${label} is cut off`)
      else if (patient) this.expect(whole)
      else this.expect(whole, `${label} is cut off`)
    }
    this.readers = []
  }

  #stopProcess(action, cause) {
    this.#beat = { action, notes: [], aborts: [], rules: [] }
    this.script.push(this.#beat)
    this.#endAttempt(cause)
    this.gates = []
  }

  #reopen(rule) {
    return this.act({ type: 'open', version: this.version, run: this.run?.number }, () => {
      if (rule) this.relyOn(rule)
      for (const child of this.children.values()) child.begin?.()
      this.#interruptSubmission()
      const isSuspended = this.run?.waitsFor && !this.program.wrapped
      if (this.run?.state === 'running' && !isSuspended) this.#beginAttempt()
    })
  }

  /** It fails with its process, which may not have stored the last of its output. */
  #interruptSubmission() {
    if (!this.program.submitted || this.run?.state !== 'running') return
    for (const line of this.run.latest.lines) line.optional = true
    this.#finish('failed')
  }

  // Readers

  join() {
    return this.#join(false)
  }

  /** This reader takes the first bytes of a stream or a response, and then no more until it is resumed. */
  stall() {
    return this.#join(this.program.wrapped || this.program.result !== 'value')
  }

  #join(stalls) {
    const label = `reader ${++this.#counts.readers}`
    return this.act({ type: 'join', reader: label, stalls }, () => {
      this.readers.push({ label, stalls, run: this.run })
    })
  }

  async resume(pick) {
    const stalled = this.readers.filter((reader) => reader.stalls)
    const reader = stalled[pick % stalled.length]
    if (!reader) return
    await this.act({ type: 'resume', reader: reader.label }, () => {
      reader.stalls = false
    })
  }

  async leave(pick) {
    const [reader] = this.readers.splice(pick % this.readers.length, 1)
    if (reader) await this.act({ type: 'leave', reader: reader.label })
  }

  #serveReaders() {
    this.readers = this.readers.filter((reader) => !this.#serve(reader))
  }

  /** Gives whether the reader is done. Its `source` is the attempt whose result it has begun to get. */
  #serve(reader) {
    const { label, run } = reader
    const isLive = (attempt) => this.program.wrapped && attempt === this.attempt && attempt.pieces
    const done = (text) => this.expect(`${label} ${text}`) ?? true

    if (!reader.source) {
      if (run.state !== 'succeeded' && !isLive(run.latest))
        return run.state !== 'running' && done(`is refused: ${run.state}`)
      reader.source = run.latest
      this.expect(`${label} is answered`)
    }
    const isWhole = run.state === 'succeeded' && reader.source === run.latest
    if (!reader.hasBytes && (isWhole || reader.source.pieces.length > 0)) {
      reader.hasBytes = true
      this.expect(`${label} has its first bytes`)
    }
    if (reader.stalls && reader.hasBytes) return false
    if (isWhole) return done(`gets ${run.result}`)
    return !isLive(reader.source) && done('is cut off')
  }
}
