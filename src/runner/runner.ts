import { AsyncLocalStorage } from 'node:async_hooks'
import type { EngineHost } from '../engine/host.js'
import { isSuspect } from '../engine/lifecycle.js'
import type { Wait } from '../engine/record.js'
import { type AttemptTools, capsOf, type Definition, type Execute, stampOf } from '../jobs/definition.js'
import { NO_REQUEST } from '../support/async-context.js'
import { after, sharedRetry } from '../support/timers.js'
import { startSpan } from '../support/tracing.js'
import { Attempt } from './attempt.js'
import type { AttemptServices } from './attempt-state.js'
import { EventLoopBudget } from './event-loop-budget.js'
import { type JobPlaces, Place } from './place.js'
import { type JobSlots, type Slot, Slots } from './slots.js'
import { type Claim, WaitingRequests } from './waiting-requests.js'

/** One job, as the runner sees it. */
interface KnownJob extends JobSlots, JobPlaces {
  definition: Definition
  requests: WaitingRequests
  /** For a claim that has failed. */
  claimLater(): void
}

interface Running extends Slot {
  job: KnownJob
  attempt: Attempt
  place?: Place
  /** Where it is in the list of those that run. */
  index: number
  /** Resolves once its outcome is saved. */
  done?: Promise<void>
}

/** A cancel between the claim and the watch would be missed, so a job that lasts this long has its record read again. */
const RECHECK_AFTER = 20

/** The part of a process that executes jobs: it claims as many Workers as it has slots, from each job in turn. */
export class Runner {
  readonly #services: AttemptServices
  readonly #slots: Slots
  readonly #budget = new EventLoopBudget()
  readonly #jobs = new Map<string, KnownJob>()
  /** The jobs for which a claim may give something, in the order of their turns. */
  readonly #due = new Set<KnownJob>()
  /** The jobs whose last claim may have left background Workers for lack of room. They go first once there is some. */
  readonly #heldBack = new Set<KnownJob>()
  /** The discarded tables of a Set would keep ended attempts alive through minor collections. */
  readonly #running: Running[] = []
  readonly #current = new AsyncLocalStorage<Running>()
  #runsDefined: boolean
  #claiming: Promise<void> | undefined
  #closing = false

  constructor(services: AttemptServices, options: { run: boolean; concurrency: number }) {
    this.#services = services
    this.#slots = new Slots(options.concurrency)
    this.#runsDefined = options.run
  }

  /** The attempt that the calling code is part of. */
  get currentAttempt(): Attempt | undefined {
    return this.#current.getStore()?.attempt
  }

  describe(): ReturnType<EngineHost['describe']> {
    const jobs = this.#closing ? [] : [...this.#jobs.values()].filter((job) => this.#serves(job))
    const concurrency = Math.min(this.#slots.limit, Number.MAX_SAFE_INTEGER)
    const stamps = jobs.map(({ definition }) => [definition.name, stampOf(definition)])
    const versions = Object.fromEntries(stamps.filter(([, version]) => version))
    const caps = Object.fromEntries(
      jobs.flatMap(({ definition, caps }) => (caps ? [[definition.name, caps]] : [])),
    )
    return { jobs: jobs.map((job) => job.definition.name).sort(), versions, caps, concurrency }
  }

  get runsDefinedJobs(): boolean {
    return this.#runsDefined
  }

  add(definition: Definition): void {
    const { name, settings } = definition
    const requests = new WaitingRequests(this.#services.engine, this.#services.watcher, () =>
      this.#claimFor(job),
    )
    const job: KnownJob = {
      definition,
      limit: settings.concurrency,
      used: 0,
      requests,
      caps: capsOf(settings),
      moving: new Set(),
      claimLater: sharedRetry(() => this.workAvailable(name)),
    }
    this.#jobs.set(name, job)
    // Not at once: the module that defines the job may have more to set up.
    setImmediate(() => this.workAvailable(name))
  }

  /**
   * Stops running a job whose code a dev server has replaced. The new code takes over what a defined job was
   * doing. A wrapped handler's runs are reset, so that their pages start anew.
   */
  async remove({ name, kind }: Definition): Promise<void> {
    const job = this.#jobs.get(name)
    if (!job) return
    this.#jobs.delete(name)
    this.#due.delete(job)
    this.#heldBack.delete(job)
    const running = this.#running.filter((one) => one.job === job)
    const records = [...job.requests.close(), ...running.map(({ attempt }) => attempt.record)]
    const { transitions } = this.#services.engine
    const resets = kind === 'wrapped' ? records.map(({ key, id }) => transitions.remove(key, id)) : []
    for (const { attempt } of running) attempt.shutDown()
    await Promise.allSettled([...resets, ...running.map(({ done }) => done)])
  }

  /** Runs defined jobs from now on, whatever the `run` option said. */
  enable(concurrency = this.#slots.limit): void {
    this.#runsDefined = true
    this.#slots.limit = concurrency
    this.workAvailable()
  }

  /** Keeps a request to run a queued wrapped Worker with, once there is a slot. */
  addWaitingRequest(definition: Definition, claim: Claim): void {
    const job = this.#jobs.get(definition.name)
    if (job?.definition === definition && !this.#closing) job.requests.add(claim)
  }

  workAvailable(name?: string): void {
    for (const job of name === undefined ? this.#jobs.values() : [this.#jobs.get(name)]) {
      if (!job || !this.#serves(job)) continue
      for (const place of job.moving) place.askAgain()
      job.requests.placeMayBeFree()
      this.#claimFor(job)
    }
  }

  /** Pass any promise that an abort may reject through this, just before the app's code gets it. */
  handOut<T>(promise: Promise<T>): Promise<T> {
    return this.currentAttempt?.handOut(promise) ?? promise
  }

  /** Lets a job wait for another Worker without its slot and its place under a cap, so that neither can deadlock. */
  withoutSlot<T>(wait: (attempt?: Attempt) => Promise<T>): Promise<T> {
    const running = this.#current.getStore()
    return running && !running.attempt.ended ? this.#stepAside(running, () => wait(running.attempt)) : wait()
  }

  /** Claims no more, gives running attempts `timeout` to end, and hands the rest back to the queue. */
  async close(timeout: number): Promise<void> {
    this.#closing = true
    for (const job of this.#jobs.values()) job.requests.close()
    for (const { attempt } of this.#running) attempt.closeBegan()
    const cancel = after(timeout, () => {
      for (const { attempt } of this.#running) attempt.shutDown()
    })
    await this.#claiming
    await Promise.all(this.#running.map(({ done }) => done))
    cancel()
  }

  #isKnown(job: KnownJob): boolean {
    return this.#jobs.get(job.definition.name) === job
  }

  #serves(job: KnownJob): boolean {
    return this.#runsDefined || !job.definition.execute
  }

  #claimFor(job: KnownJob): void {
    if (this.#isKnown(job)) this.#due.add(job)
    this.#scheduleClaims()
  }

  #scheduleClaims(): void {
    // Slots that are freed in one turn of the event loop are filled by one claim.
    this.#claiming ??= NO_REQUEST.runInAsyncScope(() =>
      new Promise(process.nextTick).then(() => this.#claimWhileRoom()),
    )
  }

  async #claimWhileRoom(): Promise<void> {
    for (;;) {
      this.#slots.readmit()
      const first = this.#slots.backgroundRoom > 0 ? this.#heldBack : []
      const ready = [...new Set([...first, ...this.#due])].filter((job) => this.#slots.room(job) > 0)
      const [job] = ready
      if (!job || this.#closing) break
      await this.#claimAndBegin(
        job,
        Math.min(this.#slots.room(job), Math.ceil(this.#slots.free / ready.length), 100),
      )
    }
    this.#claiming = undefined
  }

  async #claimAndBegin(job: KnownJob, limit: number): Promise<void> {
    const background = Math.min(Math.max(this.#slots.backgroundRoom, 0), limit)
    this.#due.delete(job)
    if (background > 0) this.#heldBack.delete(job)
    try {
      const claims = await this.#claim(job, limit, background)
      if (this.#isKnown(job)) {
        // To the back of the line, so that a flood of one job does not starve the others.
        if (claims.length === limit) this.#due.add(job)
        const inBackground = claims.filter(({ record }) => record.background)
        if (background < limit && inBackground.length >= background) this.#heldBack.add(job)
      }
      for (const claim of claims) void claim.asyncContext.runInAsyncScope(() => this.#begin(job, claim))
      const ids = claims.map(({ record }) => record.id)
      if (ids.length > 0)
        after(RECHECK_AFTER, () => {
          for (const id of ids) this.#services.watcher.reread(id)
        })
    } catch (err) {
      this.#services.warn({ err }, 'Could not take work from the queue, and will try again')
      job.claimLater()
    }
  }

  async #claim(
    { definition, requests, caps }: KnownJob,
    limit: number,
    background: number,
  ): Promise<Claim[]> {
    const { name, execute, settings } = definition
    const suspect = this.#slots.admitsSuspect
    if (!execute) {
      // A Worker was not counted against `maxActivePerScope` while no request waited for it.
      const maxRunningPerScope = Math.min(settings.maxRunningPerScope, settings.maxActivePerScope)
      return requests.claim({ limit, suspect, background, caps: capsOf({ ...settings, maxRunningPerScope }) })
    }
    const records = await this.#services.engine.transitions.claim(name, limit, suspect, { background, caps })
    return records.map((record) => ({ record, execute, asyncContext: NO_REQUEST }))
  }

  /** `wasAway` says that the job begins again after it had given up its slot and its place, and has to get those back. */
  #begin(job: KnownJob, claim: Claim, forgotten?: string[], wasAway = false): Promise<void> {
    const { record } = claim
    const { background } = record
    const attempt = new Attempt(record, job.definition, this.#services, this.#budget, forgotten)
    const index = this.#running.length
    const running: Running = { attempt, job, index, suspect: isSuspect(record), background, held: false }
    this.#running.push(running)
    if (wasAway) running.place = new Place(attempt, job, 'unknown')
    else this.#slots.take(running)
    running.done = this.#runAttempt(
      running,
      claim,
      wasAway ? this.#onceBack(running, claim.execute) : claim.execute,
    )
    return running.done
  }

  #onceBack(running: Running, execute: Execute): Execute {
    return async (tools) => {
      await this.#stepAside(running, async () => {})
      running.attempt.assertLive()
      return execute(tools)
    }
  }

  #promoteOnceWanted(running: Running): () => void {
    return this.#services.watcher.watch(running.attempt.record, (next) => {
      if (!next || next.background || !running.background) return
      this.#slots.promote(running)
      this.#scheduleClaims()
    })
  }

  async #runAttempt(running: Running, claim: Claim, execute: Execute): Promise<void> {
    const { attempt, job } = running
    const unwatch = running.background ? this.#promoteOnceWanted(running) : undefined
    try {
      // A wrapped handler runs in its request's context, and so in its trace.
      const span = attempt.record.kind === 'defined' ? startSpan(attempt.record) : undefined
      const enter: AttemptTools['enter'] = (work) =>
        this.#current.run(running, span ? () => span.enter(work) : work)
      if (this.#closing || !this.#isKnown(job)) attempt.shutDown()
      else attempt.begin(execute, enter, (wait, about) => this.#stepAside(running, wait, about))
      const outcome = await attempt.whenEnded
      const saving = outcome && attempt.save(outcome)
      const again = attempt.toForget && this.#beginAgain(running, claim)
      this.#release(running)
      const saved = await saving
      attempt.close()
      span?.end(saved && 'error' in saved ? saved.error : undefined)
      if (again) return await again
      if (saved?.type !== 'retry' || attempt.record.kind !== 'wrapped') return
      const record = await this.#services.engine.records.get(attempt.record.id).catch(() => undefined)
      if (record) this.addWaitingRequest(job.definition, { ...claim, record })
    } finally {
      unwatch?.()
      this.#forget(running)
    }
  }

  #forget(running: Running): void {
    const last = this.#running.pop() as Running
    last.index = running.index
    if (last !== running) this.#running[last.index] = last
    // On Node 20, a storage in use slows every promise in the process.
    if (this.#running.length === 0) this.#current.disable()
  }

  async #beginAgain({ attempt, job, place, held }: Running, claim: Claim): Promise<void> {
    // A write that gives up the place must not land after the one that takes it back.
    if (!held) await place?.moving
    return this.#begin(job, { ...claim, record: attempt.record }, attempt.toForget, !held)
  }

  /** It takes its place back first and its slot second, so no slot is ever held while a place is waited for. */
  async #stepAside<T>(running: Running, wait: () => Promise<T>, about?: Wait): Promise<T> {
    running.place ??= new Place(running.attempt, running.job, 'working')
    const { place } = running
    this.#release(running)
    place.waitBegan(about)
    try {
      return await wait()
    } finally {
      place.waitEnded(about)
      while (place.moving) await place.moving
      if (!place.isWaiting && !running.attempt.ended) {
        const back = this.#slots.retake(running)
        this.#scheduleClaims()
        await back
      }
    }
  }

  #release(running: Running): void {
    this.#slots.release(running)
    if (running.suspect) this.workAvailable()
    this.#scheduleClaims()
  }
}
