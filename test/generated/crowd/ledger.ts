// What is known of a crowd's Workers, and the rules that have to hold in whatever order they run.
// It imports nothing of the library.

export class Ledger {
  /** By id, oldest first. */
  workers = new Map()
  /** By label: the gates that attempts are stopped at. `owner` is the Worker's id, or its parent's. */
  gates = new Map()
  #crowd
  #report
  /** Each attempt began at some moment from `from` to `to`. */
  #starts = []

  constructor(crowd, report) {
    this.#crowd = crowd
    this.#report = report
  }

  /** News of a Worker may come before the answer of the call that started it. */
  of(id) {
    if (!this.workers.has(id))
      this.workers.set(id, { id, state: 'unfinished', sent: new Map(), early: new Set(), calls: new Map() })
    return this.workers.get(id)
  }

  get started() {
    return [...this.workers.values()].filter(({ input }) => input)
  }

  get unfinished() {
    return this.started.filter(({ state }) => state === 'unfinished')
  }

  hear({ reached, left, began, awaits, settled, ended }) {
    if (reached) this.gates.set(reached.label, reached)
    if (left) this.gates.delete(left)
    if (began) this.#began(began)
    if (awaits) this.#awaits(this.of(awaits.id), awaits)
    if (settled) this.#settled(this.of(settled.id), settled)
    if (ended) this.found(ended)
  }

  /** `workers.send()` has answered. */
  sent(worker, name, value, wasTaken) {
    if (!wasTaken || worker.sent.has(name)) return
    worker.sent.set(name, value)
    if (!worker.calls.has(name)) worker.early.add(name)
  }

  found({ id, state, error }) {
    const worker = this.of(id)
    if (state !== 'queued' && state !== 'running') Object.assign(worker, { state, error })
  }

  isWaiting({ waitsFor, sent }) {
    return waitsFor !== undefined && !sent.has(waitsFor)
  }

  /** The Workers that have no reason not to go on. A rate only holds them up for a moment. */
  get stranded() {
    const { maxRunning, maxRunningPerScope, concurrency } = this.#crowd
    const gates = [...this.gates.values()]
    const isFull = (cap, matches) => cap > 0 && gates.filter(matches).length >= cap
    // A request, and an attempt that is back from a wait, need a slot in their own app.
    if ([0, 1].some((app) => isFull(concurrency, (gate) => gate.app === app))) return []
    if (isFull(maxRunning, (gate) => gate.isCapped)) return []
    return this.unfinished.filter(
      (worker) =>
        !this.isWaiting(worker) &&
        !gates.some(({ owner }) => owner === worker.id) &&
        !isFull(maxRunningPerScope, (gate) => gate.isCapped && gate.scope === worker.input.scope),
    )
  }

  /** Call it once all have finished. */
  checkOutcomes(waitNames) {
    for (const { id, state, error, sent, calls, mayStop } of this.started) {
      if (state !== 'succeeded' && !mayStop)
        this.#report(`a Worker that nobody stopped is ${state}`, `${id}: ${error ?? 'no error'}`)
      const missed = state === 'succeeded' && waitNames.find((name) => !sent.has(name))
      if (missed) this.#report('a Worker succeeds without its value', `${id} was sent no ${missed}`)
      for (const [name, outcomes] of calls) {
        const wrong = [...outcomes].find((value) => value !== 'timeout' && value !== sent.get(name))
        if (wrong) this.#report('a wait gets another value than the first', `${id} got ${wrong}`)
      }
    }
  }

  #awaits(worker, { name, isBrief }) {
    if (!worker.calls.has(name)) worker.calls.set(name, new Set())
    if (!isBrief) worker.waitsFor = name
  }

  #settled(worker, { name, value, isBrief }) {
    const outcomes = worker.calls.get(name)
    const timedOut = value === 'timeout'
    const about = `${worker.id} waits for ${name}`
    if (timedOut && worker.early.has(name)) this.#report('a wait misses a value that came early', about)
    if (isBrief && outcomes.size > 0 && outcomes.has('timeout') !== timedOut)
      this.#report('a replayed wait takes another branch', about)
    outcomes.add(value)
  }

  #began({ from, to, per }) {
    const { rate } = this.#crowd
    this.#starts.push({ from, to })
    for (const first of this.#starts) {
      // Each clock is read to the millisecond.
      const within = this.#starts.filter((one) => one.from >= first.from && one.to < first.from + per - 2)
      if (within.length > rate) this.#report('a rate is exceeded', `${within.length} began within ${per} ms`)
    }
  }
}
