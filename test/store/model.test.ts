// Random histories on two processes, against a model that shares no code with the engines.
import fc from 'fast-check'
import { expect, inject, test, vi } from 'vitest'
import { ERROR, FAILURE, HOUR, newPlace, openEngine, request, success } from '../engine/harness.js'

const SEED = Number(process.env.MODEL_SEED ?? 1)
// On Postgres each history costs a schema, and each of its crashes new server processes.
const RUNS = Number(process.env.MODEL_RUNS ?? (inject('postgresUrl') ? 12 : 40))

const TTL = { succeeded: 3 * HOUR, failed: HOUR, cancelled: HOUR }
const NO_SWEEP = 10_000 * HOUR

const KEYS = 9
const CAPS = [
  undefined,
  undefined,
  { maxRunning: 2 },
  { maxRunningPerScope: 1 },
  { maxRunning: 3, maxRunningPerScope: 2 },
]

const active = ({ state }) => state === 'queued' || state === 'running'
const pick = (list, n) => list.at(-1 - (n % list.length))

/** `workers` is what should be stored, oldest first. `attempts` are all that were ever begun, stale ones too. */
class World {
  workers = []
  attempts = []
  moves = 0
  finishes = { succeeded: 0, failed: 0, cancelled: 0 }
  place = newPlace()
  engines = [this.open(), this.open()]
  opened = [...this.engines]

  open() {
    return openEngine(this.place, { lease: NO_SWEEP })
  }

  move(worker, state) {
    Object.assign(worker, { state, rev: worker.rev + 1, holder: undefined, waiting: false })
    this.moves++
    if (active(worker)) return
    worker.expiresAt = Date.now() + TTL[state]
    this.finishes[state]++
  }

  began(record, process) {
    const worker = this.workers.find(({ id }) => id === record.id)
    this.move(worker, 'running')
    worker.attempt++
    worker.holder = { record, process }
    this.attempts.push(worker.holder)
  }

  /** The ids of the first Worker of each line, of those that a claim may take. */
  nextInLines({ maxRunning = Infinity, maxRunningPerScope = Infinity } = {}, may) {
    const defined = this.workers.filter(({ name }) => name === 'defined')
    const holders = defined.filter(({ state, waiting }) => state === 'running' && !waiting)
    const hasRoom = (scope) =>
      holders.length < maxRunning && holders.filter((one) => one.scope === scope).length < maxRunningPerScope
    const eligible = defined
      .filter(({ state, runAt, scope }) => state === 'queued' && runAt <= Date.now() && hasRoom(scope))
      .filter(
        ({ recoveries, background }) =>
          (may.suspect || recoveries < 2) && (may.background > 0 || !background),
      )
      .sort((a, b) => a.runAt - b.runAt)
    const lineOf = ({ scope, background }) => `${background} ${scope}`
    return eligible
      .filter((one) => eligible.find((first) => lineOf(first) === lineOf(one)) === one)
      .map(({ id }) => id)
  }

  /** Writes with some attempt. `effect` applies only if that still holds its Worker. */
  async write(n, call, effect) {
    const attempt = pick(this.attempts, n)
    if (!attempt) return
    const worker = this.workers.find(({ holder }) => holder === attempt)
    expect(await call(this.engines[attempt.process], attempt.record)).toBe(Boolean(worker))
    if (worker) effect(worker)
  }

  async check(engine) {
    const seen = ({
      id,
      state,
      rev,
      attempt,
      failures,
      recoveries,
      progress,
      result,
      background,
      waiting,
    }) => ({
      id,
      state,
      rev,
      attempt,
      failures,
      recoveries,
      progress,
      background,
      waiting,
      result: result && String(result),
    })
    const { records } = await engine.list({ limit: 1000 })
    expect(records.map(seen)).toEqual(this.workers.map(seen).reverse())

    const counts = {}
    for (const { name, state } of this.workers)
      counts[`${name} ${state}`] = (counts[`${name} ${state}`] ?? 0) + 1
    const stored = (await engine.counts()).map(({ name, state, count }) => [`${name} ${state}`, count])
    expect(Object.fromEntries(stored)).toEqual(counts)
    const waiting = (await engine.counts()).reduce((sum, row) => sum + (row.waiting ?? 0), 0)
    expect(waiting).toBe(this.workers.filter((one) => one.state === 'queued' && one.waiting).length)

    const held = new Map()
    for (const { name, state, waiting, scope } of this.workers)
      if (name === 'defined' && state === 'running' && !waiting) held.set(scope, (held.get(scope) ?? 0) + 1)
    expect((await engine.places('defined')).held).toEqual(held)

    for (const key of new Set(this.workers.map((worker) => worker.key))) {
      const runs = this.workers.filter((worker) => worker.key === key)
      const { latest, lastSuccess } = await engine.find(key)
      expect([latest.id, lastSuccess?.id]).toEqual([
        runs.at(-1).id,
        runs.findLast((one) => one.state === 'succeeded')?.id,
      ])
    }
    expect(this.opened.flatMap(({ heard }) => heard.stateChanged)).toHaveLength(this.moves)
  }

  async checkAtEnd(engine) {
    for (const { id, steps } of this.workers) {
      expect((await engine.steps(id)).map(({ name, value }) => [name, value])).toEqual([...steps])
    }
    const buckets = await engine.history({ since: 0, step: HOUR })
    for (const [state, count] of Object.entries(this.finishes)) {
      expect(buckets.reduce((sum, bucket) => sum + bucket[state], 0)).toBe(count)
    }
  }
}

const STEPS = {
  async start(world, { process, n, flag, delayed }) {
    const [key, kind] = [`k${n % KEYS}`, n % KEYS === 0 ? 'wrapped' : 'defined']
    const [scope, background] = [['', 'ada', 'ada'][n % 3], n % 4 === 3]
    const delay = delayed && kind === 'defined' ? HOUR : 0
    const durations = { ttl: TTL.succeeded, failureTtl: TTL.failed, linger: NO_SWEEP }
    const options = {
      name: kind,
      kind,
      scope,
      delay,
      replace: flag || undefined,
      limits: { maxActivePerScope: 3 },
    }
    const answer = await world.engines[process].start({
      ...request(key, { ...options, ...durations }),
      background,
    })

    const latest = world.workers.findLast((worker) => worker.key === key)
    if (latest && (active(latest) || (!flag && Date.now() < latest.expiresAt))) {
      return expect(answer.record.id).toBe(latest.id)
    }
    const rivals = world.workers.filter(
      (worker) => worker.name === kind && worker.scope === scope && active(worker),
    )
    if (rivals.length >= 3) return expect(rivals.map(({ id }) => id)).toContain(answer.activeId)
    const counters = { rev: 0, attempt: 0, failures: 0, recoveries: 0 }
    const blank = {
      state: 'queued',
      progress: {},
      result: null,
      waiting: false,
      steps: new Map(),
      ...counters,
    }
    const times = { createdAt: Date.now(), runAt: Date.now() + delay }
    world.workers.push({ id: answer.record.id, key, name: kind, scope, background, ...times, ...blank })
    world.moves++
    await world.engines[process].retain(answer.record.id, { until: Date.now() + NO_SWEEP })
  },

  /** Which line goes first is open, so each Worker has to be one that could be next, and none may be left over. */
  async claim(world, { process, n, flag }) {
    const [limit, caps] = [1 + (n % 3), CAPS[n % 5]]
    const may = { suspect: flag, background: n % 4 }
    const records = await world.engines[process].claim('defined', limit, flag, { caps, background: n % 4 })
    for (const record of records) {
      expect(world.nextInLines(caps, may)).toContain(record.id)
      may.suspect &&= record.recoveries < 2
      may.background -= Number(record.background)
      world.began(record, process)
    }
    expect(records.length).toBeLessThanOrEqual(limit)
    if (records.length < limit) expect(world.nextInLines(caps, may)).toEqual([])
  },

  async claimWrapped(world, { process }) {
    const worker = world.workers.findLast(({ name }) => name === 'wrapped')
    if (!worker) return
    const record = await world.engines[process].claimWrapped(worker.id)
    expect(Boolean(record)).toBe(worker.state === 'queued' && worker.runAt <= Date.now())
    if (record) world.began(record, process)
  },

  progress: (world, { n }) =>
    world.write(
      n % 3,
      (engine, attempt) => engine.saveProgress(attempt, { done: n }),
      (worker) => Object.assign(worker, { progress: { done: n }, rev: worker.rev + 1 }),
    ),

  step: (world, { n, flag }) =>
    world.write(
      n % 3,
      (engine, attempt) => engine.saveStep(attempt, `step ${flag}`, String(n)),
      (worker) => {
        if (!worker.steps.has(`step ${flag}`)) worker.steps.set(`step ${flag}`, String(n))
        worker.recoveries = 0
      },
    ),

  saveOutcome(world, { n, delayed }) {
    const delay = delayed ? HOUR : 0
    const outcome = [success(`r${n}`), FAILURE, { type: 'retry', error: ERROR, delay }, { type: 'released' }][
      n % 4
    ]
    return world.write(
      n % 3,
      (engine, attempt) => engine.saveOutcome(attempt, outcome),
      (worker) => {
        world.move(worker, outcome.type in TTL ? outcome.type : 'queued')
        if (outcome.error) worker.failures++
        if (outcome.type === 'retry') worker.runAt = Date.now() + delay
        worker.result = outcome.result ?? null
      },
    )
  },

  async stepAsideOrBack(world, { n }) {
    const waiting = world.workers.find(
      ({ holder }) => holder && holder === pick(world.attempts, n % 3),
    )?.waiting
    await world.write(
      n % 3,
      async (engine, attempt) =>
        Boolean(await (waiting ? engine.comeBack(attempt) : engine.stepAside(attempt))),
      (worker) => Object.assign(worker, { waiting: !waiting, rev: worker.rev + 1 }),
    )
  },

  async suspend(world, { n }) {
    if (pick(world.attempts, n % 3)?.record.kind !== 'defined') return
    const wait = { name: 'value', since: Date.now(), until: Date.now() + HOUR }
    await world.write(
      n % 3,
      (engine, attempt) => engine.saveOutcome(attempt, { type: 'suspended', wait, sentAs: 'sent' }),
      (worker) => {
        world.move(worker, 'queued')
        worker.waiting = !worker.steps.has('sent')
        worker.runAt = worker.waiting ? wait.until : worker.createdAt
      },
    )
  },

  async send(world, { process, n }) {
    const worker = pick(world.workers, n)
    if (!worker) return
    const sent = { name: 'value', step: 'sent', value: String(n), storedSize: Infinity }
    expect(await world.engines[process].send(worker.id, sent)).toBe(active(worker))
    if (!active(worker)) return
    worker.rev++
    if (!worker.steps.has('sent')) worker.steps.set('sent', sent.value)
    if (worker.state === 'queued' && worker.waiting)
      Object.assign(worker, { waiting: false, runAt: worker.createdAt })
  },

  async want(world, { process, n }) {
    const worker = pick(world.workers, n)
    if (!worker) return
    await world.engines[process].want(worker.id, { until: 0, waiting: true })
    if (active(worker) && worker.background) Object.assign(worker, { background: false, rev: worker.rev + 1 })
  },

  async cancel(world, { process, n }) {
    const worker = pick(world.workers, n)
    if (!worker) return
    if (active(worker)) world.move(worker, 'cancelled')
    expect((await world.engines[process].cancel(worker.id)).state).toBe(worker.state)
  },

  async remove(world, { process, n, flag }) {
    const [key, id] = [`k${n % KEYS}`, flag ? pick(world.workers, n)?.id : undefined]
    const left = world.workers.filter((worker) => worker.key !== key || (id && worker.id !== id))
    expect(await world.engines[process].remove(key, id)).toBe(left.length < world.workers.length)
    world.workers = left
  },

  async crash(world, { process }) {
    await world.engines[process].close()
    world.engines[process] = world.open()
    world.opened.push(world.engines[process])
    for (const worker of world.workers.filter(({ holder }) => holder?.process === process)) {
      world.move(worker, ++worker.recoveries > 3 ? 'failed' : 'queued')
    }
  },

  async wait(world) {
    // An abandoned wrapped Worker would be swept, at a moment of the engine's choosing.
    for (const { id } of world.workers) await world.engines[0].retain(id, { until: Date.now() + NO_SWEEP })
    vi.setSystemTime(Date.now() + HOUR)
  },
}

const WEIGHTS = {
  start: 7,
  claim: 7,
  claimWrapped: 2,
  progress: 1,
  step: 1,
  saveOutcome: 5,
  stepAsideOrBack: 2,
  suspend: 3,
  send: 2,
  want: 1,
  cancel: 1,
  remove: 1,
  crash: 2,
  wait: 1,
}

const step = fc.record({
  type: fc.constantFrom(...Object.entries(WEIGHTS).flatMap(([type, weight]) => Array(weight).fill(type))),
  process: fc.nat(1),
  n: fc.nat(59),
  flag: fc.boolean(),
  delayed: fc.constantFrom(false, false, true),
})

test('any history of two processes agrees with the model', { timeout: RUNS * 15_000 }, async ({
  onTestFinished,
}) => {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => vi.useRealTimers())
  const holds = fc.asyncProperty(fc.array(step, { maxLength: 70, size: 'max' }), async (steps) => {
    const world = new World()
    try {
      for (const one of steps) {
        await STEPS[one.type](world, one)
        await world.check(world.engines[1 - one.process])
      }
      await world.checkAtEnd(world.engines[0])
    } finally {
      await Promise.all(world.engines.map((engine) => engine.close()))
    }
  })
  await fc.assert(holds, { seed: SEED, numRuns: RUNS })
})
