// The writes that move a Worker through its life. `lifecycle.ts` says what each one does to a record.
import { outsideRequests } from '../support/async-context.js'
import { limited } from '../support/pending-work.js'
import { Alarms } from './alarms.js'
import type { Cap, Caps } from './caps.js'
import { type LargeValue, RELEASED_ON, RELEASED_ON_SUSPENSION } from './chunks.js'
import type { Heartbeat } from './heartbeat.js'
import type { Context } from './host.js'
import * as lifecycle from './lifecycle.js'
import type { Refusal, Saved } from './limits.js'
import {
  isAbandonable,
  isFinished,
  NEVER,
  type Progress,
  type Wait,
  type WorkerRecord,
  waitOf,
} from './record.js'
import type { Change, ClaimRequest, InsertGuards, Runs, Tick, Updated } from './store.js'
import { cameBack, exempted, steppedAside, woken } from './waits.js'

export type StartResult = { record: WorkerRecord } | Refusal

export type SaveOptions = Pick<Change, 'storedSize' | 'keep'>

/** A value for a Worker's wait of this `name`, which is stored as the step `step`. */
export interface SentValue {
  name: string
  step: string
  value: string
  /** The staged value that `value` refers to. */
  large?: LargeValue
  storedSize: number
}

type Amendment = Omit<Change, 'record'> | undefined

const savedFrom = (updated: Updated): Saved => (updated === 'storedSize' ? 'full' : updated !== undefined)

export class Transitions {
  /** The tokens of the attempts that this process has begun, and has saved no outcome for. */
  readonly tokens = new Set<string>()
  /** The claims that are under way. Their tokens may be stored already. */
  readonly claims = new Set<Promise<unknown>>()
  /** Whether this process has ever started a submission. */
  hasSubmitted = false
  readonly #context: Context
  readonly #heartbeat: Heartbeat
  readonly #alarms: Alarms
  /** Attempts whose `saveOutcome` failed, though it may have reached the database. */
  readonly #inDoubt = new WeakSet<WorkerRecord>()

  readonly #startInTurn: (request: lifecycle.StartRequest) => Promise<StartResult | undefined>

  constructor(context: Context, heartbeat: Heartbeat, startsAtOnce: number) {
    this.#context = context
    this.#heartbeat = heartbeat
    this.#alarms = new Alarms(context)
    this.#startInTurn = limited(startsAtOnce, (request) => this.#start(request))
  }

  /** Gives the run that the request may reuse. Otherwise it makes one, unless a limit refuses. */
  start(request: lifecycle.StartRequest): Promise<StartResult> {
    const starting = request.inTransaction ? this.#start(request) : this.#startInTurn(request)
    return this.#track(starting as Promise<StartResult>)
  }

  /** As `start`, but it gives nothing in place of making a run. */
  tryStart(request: lifecycle.StartRequest): Promise<StartResult | undefined> {
    return this.#start(request, { dryRun: true })
  }

  /** As `start`, but it gives nothing if the tick has fired already. */
  fire(request: lifecycle.StartRequest, tick: Tick): Promise<StartResult | undefined> {
    return this.#track(this.#start(request, { tick }))
  }

  /**
   * Begins attempts on up to `limit` due, defined Workers of one job, as `Store.claim` picks them. Among them is one
   * suspect at most, and none unless `suspect`. Fewer than `limit` means that none is left for now:
   * the engine calls `host.workAvailable` when that may have changed.
   */
  claim(
    name: string,
    limit: number,
    suspect: boolean,
    { background = limit, caps }: Partial<Pick<ClaimRequest, 'background' | 'caps'>> = {},
  ): Promise<WorkerRecord[]> {
    const { store, host } = this.#context
    return this.#claiming(async () => {
      const { records, nextAt, blockedBy } = await store.claim({ name, limit, suspect, background, caps })
      for (const record of records) {
        this.tokens.add(record.token as string)
        host.stateChanged(record)
      }
      if (nextAt !== undefined) this.#alarms.at(nextAt, name)
      if (blockedBy) this.#alarms.afterRefusal(blockedBy, name, caps)
      return records
    })
  }

  /** Begins an attempt on a wrapped Worker, if it is queued and due. After a refusal, ask again at `host.workAvailable`. */
  claimWrapped(id: string, caps?: Caps): Promise<WorkerRecord | Cap | undefined> {
    const { runner } = this.#context
    return this.#claiming(async () => {
      const next = await this.amend(id, (record) => {
        if (record.kind !== 'wrapped' || record.state !== 'queued' || record.runAt > Date.now()) return
        // A process of 0.2.0 has taken this submission from its attempt, and queued it again.
        if (record.extras.submission && record.runner !== runner) return
        return { patch: lifecycle.claimed(record, runner, Date.now()), expect: { rev: record.rev }, caps }
      })
      if (typeof next === 'object') this.tokens.add(next.token as string)
      return next as WorkerRecord | Cap | undefined
    })
  }

  // An attempt writes with the record that its claim gave, and so with its token.

  async saveProgress(attempt: WorkerRecord, progress: Progress): Promise<boolean> {
    return (await this.#asAttempt({ record: attempt, patch: { progress } })) !== undefined
  }

  /** For a takeover, or a submission's cookies. From then on the attempt writes with the record that this gives. */
  async saveFields(attempt: WorkerRecord, patch: lifecycle.Patch): Promise<WorkerRecord | undefined> {
    return (await this.#asAttempt({ record: attempt, patch })) as WorkerRecord | undefined
  }

  /** Exempts the Worker from `abandonAfter` for good. From then on the attempt writes with the record that this gives. */
  async saveExemption(attempt: WorkerRecord): Promise<WorkerRecord | undefined> {
    return (await this.#asAttemptOnLatest({ record: attempt }, exempted)) as WorkerRecord | undefined
  }

  /** Gives up the attempt's place under the job's caps. From then on the attempt writes with the record that this gives. */
  async stepAside(attempt: WorkerRecord, wait?: Wait): Promise<WorkerRecord | undefined> {
    const patchFor = (record: WorkerRecord): lifecycle.Patch => steppedAside(record, wait, Date.now())
    return (await this.#asAttemptOnLatest({ record: attempt }, patchFor)) as WorkerRecord | undefined
  }

  /** Takes that place back. After a refusal, ask again at `host.workAvailable`. */
  async comeBack(attempt: WorkerRecord, caps: Caps | undefined): Promise<WorkerRecord | Cap | undefined> {
    const patchFor = (record: WorkerRecord): lifecycle.Patch => cameBack(record, Date.now())
    const next = await (attempt.extras.submission?.cookies
      ? this.#asAttemptOnLatest({ record: attempt, caps }, patchFor)
      : this.#asAttempt({ record: attempt, patch: patchFor(attempt), caps }))
    return next as WorkerRecord | Cap | undefined
  }

  /** The first value under a name stays. */
  saveStep(attempt: WorkerRecord, name: string, value: string, options?: SaveOptions): Promise<Saved> {
    const step = { name, value, storedAt: Date.now() }
    const change = { record: attempt, patch: { recoveries: 0 }, quiet: true, step, ...options }
    return this.#asAttempt(change).then(savedFrom)
  }

  /** Lets go of the output that was shown while the Worker was suspended. Call it before the attempt stores any. */
  releaseOutput(attempt: WorkerRecord): Promise<Saved> {
    return this.#asAttempt({ record: attempt, patch: {}, quiet: true, release: ['output'] }).then(savedFrom)
  }

  /** A success also cuts `keepUntil` of the key's previous success to `linger` from now. */
  saveOutcome(attempt: WorkerRecord, outcome: lifecycle.Outcome, options?: SaveOptions): Promise<Saved> {
    return this.#track(this.#saveOutcome(attempt, outcome, options))
  }

  /**
   * Stores a value for an unfinished Worker, and wakes that if it is queued for this very value. The first value under
   * a name stays. It raises `rev`, which tells an attempt that waits in memory, and makes a suspension look again.
   */
  send(id: string, sent: SentValue): Promise<Saved> {
    return this.#track(this.#send(id, sent))
  }

  /** Gives the Worker as it then is. A finished one is left alone. */
  cancel(id: string): Promise<WorkerRecord | undefined> {
    return this.#amendIfNeeded(id, (record) => {
      const { state, attempt, key } = record
      if (isFinished(record)) return undefined
      return { patch: lifecycle.cancelled(record, Date.now()), expect: { state, attempt, key } }
    })
  }

  /**
   * Someone wants an unfinished Worker: it is not abandoned before `until`, and no background work if they are `waiting`.
   * Gives the Worker as it then is.
   */
  want(
    id: string,
    { until = 0, waiting = false }: { until?: number; waiting?: boolean },
  ): Promise<WorkerRecord | undefined> {
    return this.#amendIfNeeded(id, (record) => {
      const { keepUntil, state, background } = record
      const patch: lifecycle.Patch = {}
      if (isAbandonable(record) && keepUntil < until) patch.keepUntil = until
      if (waiting && background && !isFinished(record)) patch.background = false
      if (Object.keys(patch).length === 0) return undefined
      return { patch, expect: { keepUntil, state }, quiet: patch.background === undefined }
    })
  }

  /** Sets `undelivered`, or moves `keepUntil` later (never earlier). Leaves `rev` alone. */
  async retain(
    id: string,
    { undelivered, until = 0 }: { undelivered?: boolean; until?: number },
  ): Promise<void> {
    await this.#amendIfNeeded(id, ({ keepUntil, state }) => ({
      patch: {
        keepUntil: Math.min(Math.max(keepUntil, until), NEVER),
        ...(undelivered !== undefined && { undelivered }),
      },
      expect: { keepUntil, state },
      quiet: true,
    }))
  }

  /** Deletes every run of a key, or only the one with `id`, and their steps. False if there was none. */
  remove(key: string, id?: string): Promise<boolean> {
    return this.#remove({ key, id })
  }

  /** As `remove`, for the runs of every version. */
  removeAllVersions({ key, family }: Pick<Runs, 'key' | 'family'>): Promise<boolean> {
    return this.#remove({ key, family })
  }

  /** Has the store make a change, with what goes with a new state, and tells the host. */
  apply(change: Change): Promise<Updated> {
    const { store, host } = this.#context
    const { record, patch } = change
    if (patch.state && record.state === 'running') change.release ??= RELEASED_ON[patch.state]
    if (patch.state === 'succeeded')
      change.retireBy = lifecycle.later(patch.finishedAt as number, record.linger)
    return store.update(change).then((next) => {
      if (typeof next === 'string' && next !== 'storedSize')
        this.#alarms.afterRefusal(next, record.name, change.caps, true)
      if (typeof next !== 'object' || change.quiet) return next
      if (patch.state) host.stateChanged(next)
      else host.recordChanged(record.id)
      if (!patch.state && next.state === 'queued' && !next.waiting) host.workAvailable(record.name)
      return next
    })
  }

  /** Reads a Worker and changes it, again and again until nobody has come in between, or there is no change to make. */
  async amend(
    id: string,
    changeFor: (record: WorkerRecord) => Amendment | Promise<Amendment>,
  ): Promise<Updated> {
    for (;;) {
      const record = await this.#context.store.get(id)
      const change = record && (await changeFor(record))
      if (!change) return undefined
      const next = await this.apply({ ...change, record })
      if (next) return next
    }
  }

  close(): void {
    this.#alarms.stop()
  }

  #track<T>(write: Promise<T>): Promise<T> {
    this.#heartbeat.wake()
    return this.#context.pending.add(write)
  }

  async #start(
    request: lifecycle.StartRequest,
    { tick, dryRun }: Pick<InsertGuards, 'tick' | 'dryRun'> = {},
  ): Promise<StartResult | undefined> {
    const { store, host, runner } = this.#context
    const { newWorker, limits, largeInput } = request
    if (newWorker.extras.submission) this.hasSubmitted = true
    // A queued wrapped Worker counts against its scope only if its runner has an entry.
    if (newWorker.kind === 'wrapped') await this.#heartbeat.ensureRegistered()
    for (let replaces: string | undefined; ; ) {
      const record = lifecycle.created(request, runner, Date.now())
      const answer = await store.insert(record, { replaces, limits, largeInput, tick, dryRun })
      if (answer === 'fired' || (answer === true && dryRun)) return undefined
      if (answer === true) {
        if (!request.inTransaction) host.stateChanged(record)
        return { record }
      }
      if ('refused' in answer) return answer
      let reusable = answer.inTheWay && (await runToReuse(answer.inTheWay, request))
      if (reusable && isAbandonable(reusable) && !request.abandonAfter)
        reusable = await this.#exempt(reusable, request)
      if (reusable) return { record: reusable }
      replaces = answer.inTheWay?.id
    }
  }

  /** Gives nothing if the Worker has been abandoned meanwhile. */
  async #exempt(record: WorkerRecord, request: lifecycle.StartRequest): Promise<WorkerRecord | undefined> {
    const exempt = (): Promise<WorkerRecord | undefined> => this.want(record.id, { until: NEVER })
    if (!request.inTransaction) return exempt()
    // The app's transaction must neither hold the Worker's lock nor wait for another connection.
    outsideRequests(() => void exempt().catch(() => {}))()
    return record
  }

  async #remove(runs: Runs): Promise<boolean> {
    const ids = await this.#track(this.#context.store.remove(runs))
    for (const id of ids) this.#context.host.recordChanged(id)
    return ids.length > 0
  }

  #claiming<T>(claim: () => Promise<T>): Promise<T> {
    const claiming = this.#heartbeat.ensureRegistered()?.then(claim) ?? claim()
    const forget = (): boolean => this.claims.delete(claiming)
    this.claims.add(claiming)
    claiming.then(forget, forget)
    return this.#track(claiming)
  }

  /** The one ownership check: only the holder of the current token writes. */
  #asAttempt(change: Omit<Change, 'expect'>): Promise<Updated> {
    const { token } = change.record
    if (!token) return Promise.resolve(undefined)
    return this.#heartbeat.alongside(this.apply(Object.assign(change, { expect: { token } })))
  }

  /** A submission's cookies may be taken at any moment, and a store may write them back with a new key. */
  #asAttemptOnLatest(
    change: Omit<Change, 'expect' | 'patch'>,
    patchFor: (latest: WorkerRecord) => lifecycle.Patch | Promise<lifecycle.Patch>,
  ): Promise<Updated> {
    const { id, token } = change.record
    return this.amend(id, async (record) => {
      if (!token || record.token !== token) return undefined
      return { ...change, patch: await patchFor(record), expect: { token, rev: record.rev } }
    })
  }

  async #saveOutcome(
    attempt: WorkerRecord,
    outcome: lifecycle.Outcome,
    options?: SaveOptions,
  ): Promise<Saved> {
    const { store, host } = this.#context
    const patch = lifecycle.withOutcome(attempt, outcome, Date.now())
    const change = { record: attempt, patch, storedSize: options?.storedSize, keep: options?.keep }
    let next: Updated
    try {
      if (outcome.type === 'suspended') next = await this.#suspend(attempt, outcome)
      else if (attempt.extras.submission?.cookies) next = await this.#asAttemptOnLatest(change, () => patch)
      else next = await this.#asAttempt(change)
    } catch (error) {
      this.#inDoubt.add(attempt)
      throw error
    }
    if (next === 'storedSize') return 'full'
    if (!next && this.#inDoubt.has(attempt)) {
      const record = await store.get(attempt.id)
      next = record && isOutcomeOf(attempt, patch, record) ? record : undefined
      if (next) host.stateChanged(next)
      this.#inDoubt.delete(attempt)
    }
    this.tokens.delete(attempt.token as string)
    return next !== undefined
  }

  /** A send that comes after the look for its value raises `rev`, so the write is refused and the look repeated. */
  #suspend(attempt: WorkerRecord, outcome: lifecycle.Outcome & { type: 'suspended' }): Promise<Updated> {
    return this.#asAttemptOnLatest({ record: attempt, release: RELEASED_ON_SUSPENSION }, async (latest) => {
      const hasCome = !!(await this.#context.store.step(attempt.id, outcome.sentAs))
      return lifecycle.withOutcome(latest, { ...outcome, hasCome }, Date.now())
    })
  }

  async #send(id: string, { name, step, value, large, storedSize }: SentValue): Promise<Saved> {
    const { store } = this.#context
    let isStored = false
    const next = await this.amend(id, async (record) => {
      if (isFinished(record)) return undefined
      isStored = !!large && !!(await store.step(id, step))
      if (isStored) return undefined
      const { state, attempt, rev } = record
      const wakes = state === 'queued' && waitOf(record)?.name === name
      const now = Date.now()
      return {
        patch: wakes ? woken(record, now) : {},
        // Other sends need not be ruled out, unless one under this name would leave the large value unused.
        expect: wakes || large ? { rev } : { state, attempt },
        step: { name: step, value, storedAt: now },
        adopt: large,
        storedSize,
      }
    })
    if (next === 'storedSize') isStored = !!(await store.step(id, step))
    return isStored || savedFrom(next)
  }

  /** Gives the Worker as it then is, changed or not. */
  async #amendIfNeeded(
    id: string,
    changeFor: (record: WorkerRecord) => Amendment,
  ): Promise<WorkerRecord | undefined> {
    let unchanged: WorkerRecord | undefined
    const amending = this.amend(id, (record) => {
      const change = changeFor(record)
      if (!change) unchanged = record
      return change
    })
    return ((await this.#track(amending)) as WorkerRecord | undefined) ?? unchanged
  }
}

async function runToReuse(
  newest: WorkerRecord,
  request: lifecycle.StartRequest,
): Promise<WorkerRecord | undefined> {
  const { newWorker, chooseRun } = request
  const isOwn = newest.key === newWorker.key && newest.extras.startedBy === undefined
  if (isOwn || !chooseRun) return lifecycle.isReusable(newest, request, Date.now()) ? newest : undefined
  const chosen = await chooseRun()
  if (chosen && lifecycle.isReusable(chosen, request, Date.now())) return chosen
  return isFinished(newest) ? undefined : newest
}

/** Whether `record` is what `patch` made of `attempt`, rather than what a recovery or a cancel did. */
const isOutcomeOf = (attempt: WorkerRecord, patch: lifecycle.Patch, record: WorkerRecord): boolean =>
  record.attempt === attempt.attempt &&
  record.state === patch.state &&
  record.failures === (patch.failures ?? attempt.failures) &&
  record.past.at(-1)?.cause === (patch.past ?? attempt.past).at(-1)?.cause
