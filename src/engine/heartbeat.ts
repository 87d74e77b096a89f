import { hostname } from 'node:os'
import { type Logger, throttledWarn } from '../support/logger.js'
import type { Context } from './host.js'
import type { Pulse, RunnerSign } from './store.js'

/** Clocks that differ by less than this agree. A correction by less must not fire a schedule's tick twice. */
export const CLOCK_TOLERANCE = 5000

const BEAT_EVERY = 500
const WARN_OF_CLOCK_EVERY = 60 * 60_000

interface Listeners {
  /** The ids of the schedules that this process declares. */
  schedules(): string[]
  /** Storage has lost this process's entry, and may have lost more. */
  onMissing(): void
}

/** This process's entry among the runners, and what it learns of the others while it writes that. */
export class Heartbeat {
  readonly interval: number
  readonly #warnOfClock: Logger['warn']
  /** Whether this machine's clock agreed with the database's at the last heartbeat. */
  clockAgrees = true
  /** How often the store has lost its database. */
  outages = 0
  readonly #context: Context
  readonly #listeners: Listeners
  readonly #startedAt = Date.now()
  #beating: Promise<Pulse> | undefined
  /** `sentAt` is on the monotonic clock, and `now` on the database's. */
  #last = { sentAt: -Infinity, now: 0, outages: 0, idle: false }
  #renewed = { at: 0, about: '' }
  #woken = true
  /** On the database's clock. No lease is ended before this. */
  #leasesFrom = Infinity

  constructor(context: Context, listeners: Listeners) {
    this.#context = context
    this.#listeners = listeners
    this.interval = Math.ceil(Math.min(BEAT_EVERY, context.lease / 8))
    this.#warnOfClock = throttledWarn(context.host.logger, WARN_OF_CLOCK_EVERY)
  }

  get idle(): boolean {
    return this.#last.idle
  }

  /** A hosted database may charge for each command, so an idle process beats only to keep its entry. */
  get isResting(): boolean {
    const isRecent = this.#sinceRenewal() < this.#context.lease / 3
    return this.idle && !this.#woken && isRecent && this.#renewed.about === JSON.stringify(this.#about())
  }

  /** Something has happened, so the next heartbeat is not skipped. */
  wake(): void {
    this.#woken = true
  }

  reconnected(): void {
    this.outages++
    this.wake()
  }

  /** Before a claim: an attempt must never belong to a runner that has no entry, or is about to lose it. */
  ensureRegistered(): Promise<unknown> | undefined {
    const { sentAt, outages } = this.#last
    const isRecent = performance.now() - sentAt < 2 * this.interval && outages === this.outages
    return (isRecent && !this.#isRenewalDue()) || this.#context.closing ? undefined : this.beat()
  }

  /** For an attempt's write. Job code may block as soon as that resolves, before any timer has fired. */
  alongside<T>(write: Promise<T>): Promise<T> {
    if (!this.#isRenewalDue() || this.#context.closing) return write
    return Promise.all([write, this.beat().catch(() => {})]).then(([answer]) => answer)
  }

  beat(): Promise<Pulse> {
    this.#beating ??= this.#context.pending.add(
      this.#beat().finally(() => {
        this.#beating = undefined
      }),
    )
    return this.#beating
  }

  /** Whether a runner has been silent for its lease, and so counts as frozen. */
  isFrozen({ silence, lease }: RunnerSign, now: number): boolean {
    return silence >= lease && now >= this.#leasesFrom
  }

  /** The clock may have been set back, so a distance in either direction counts. */
  #sinceRenewal(): number {
    return Math.abs(Date.now() - this.#renewed.at)
  }

  #isRenewalDue(): boolean {
    return this.#sinceRenewal() >= this.#context.lease / 6
  }

  #about(): ReturnType<Context['host']['describe']> & { schedules: string[] } {
    return { ...this.#context.host.describe(), schedules: this.#listeners.schedules() }
  }

  async #beat(): Promise<Pulse> {
    const { store, host, runner } = this.#context
    const { outages } = this
    const about = this.#about()
    const renewed = { at: Date.now(), about: JSON.stringify(about) }
    const renew = this.#isRenewalDue() || renewed.about !== this.#renewed.about
    const self = { id: runner, host: hostname(), pid: process.pid, startedAt: this.#startedAt }
    const sentAt = performance.now()
    this.#woken = false
    const pulse = await store.beat({ ...self, ...about, seenAt: renewed.at }, renew).catch((error) => {
      this.wake()
      throw error
    })

    if (pulse.wasMissing && this.#last.now > 0) this.#listeners.onMissing()
    if (renew) this.#renewed = renewed
    this.#noteContact(pulse.now, outages)
    this.#compareClocks(pulse.now, renewed.at)
    this.#last = { sentAt, now: pulse.now, outages, idle: pulse.idle }
    for (const name of pulse.due) host.workAvailable(name)
    return pulse
  }

  /** What kept this process silent (a sleeping laptop, a held lock, an outage) did the same to others. They get a moment. */
  #noteContact(now: number, outages: number): void {
    const { lease } = this.#context
    const last = this.#last
    const isFirst = last.now === 0 || now < last.now
    if (outages !== last.outages || (!isFirst && now - last.now > lease / 2))
      this.#leasesFrom = now + lease / 3
    else if (isFirst) this.#leasesFrom = now + 2 * this.interval
  }

  #compareClocks(there: number, askedAt: number): void {
    const here = Date.now()
    const [earliest, latest] = [Math.min(askedAt, here), Math.max(askedAt, here)]
    this.clockAgrees = there > earliest - CLOCK_TOLERANCE && there < latest + CLOCK_TOLERANCE
    if (this.clockAgrees) return
    const seconds = Math.round((here - there) / 1000)
    this.#warnOfClock({ seconds }, "This machine's clock differs from the database's")
  }
}
