// When schedules tick. A store only makes sure that one process fires each tick.
import { type Logger, throttledWarn } from '../support/logger.js'
import { after } from '../support/timers.js'
import { CLOCK_TOLERANCE, type Heartbeat } from './heartbeat.js'
import type { Context } from './host.js'
import type { StartRequest } from './lifecycle.js'
import type { ScheduleInfo } from './queries.js'
import type { Tick } from './store.js'
import type { Transitions } from './transitions.js'

/** A tick is one start, however many processes declare the schedule and however many ticks were missed. */
export interface Schedule extends Omit<ScheduleInfo, 'nextAt'> {
  /** The id under which 0.2.0 stored it, if that is another. Its ticks go on from there. */
  formerId?: string
  /** The first tick after a time. */
  next(time: number): number
  request(): StartRequest | Promise<StartRequest>
  /** Called between ticks, from this process's first look until it gives true. */
  settleIn?(): Promise<boolean>
  /** Whether a dev server has replaced the code that declared it. */
  isWithdrawn?(): boolean
}

/** Timers stand still while a machine sleeps, and know nothing of a clock that is set. So it is read this often. */
const READ_CLOCK_EVERY = 2000

/** Storage is asked again this soon after a failure, and while a due tick is left to another process. */
const ASK_AGAIN_AFTER = 500

const SETTLE_IN_EVERY = 5000

interface Declared {
  schedule: Schedule
  /** When storage is asked next. Until then the schedule costs the database nothing. */
  lookAt: number
  hasSettled?: boolean
  cancelTimer(): void
}

/** Whether a stored tick is later than the schedule's next can be, as it was stored while the clock was ahead. */
const isTooFarAhead = (schedule: Schedule, nextAt: number, now: number): boolean =>
  nextAt > schedule.next(now + CLOCK_TOLERANCE)

/** The schedules that this process declares. A due tick is fired first and moved on second, so a crash loses none. */
export class Schedules {
  readonly #context: Context
  readonly #heartbeat: Heartbeat
  readonly #transitions: Transitions
  readonly #warn: Logger['warn']
  readonly #declared = new Map<string, Declared>()

  constructor(context: Context, heartbeat: Heartbeat, transitions: Transitions) {
    this.#context = context
    this.#heartbeat = heartbeat
    this.#transitions = transitions
    this.#warn = throttledWarn(context.host.logger)
  }

  ids(): string[] {
    return [...this.#declared].filter(([, { schedule }]) => !schedule.isWithdrawn?.()).map(([id]) => id)
  }

  add(schedule: Schedule): void {
    const known = this.#declared.get(schedule.id)
    if (known) {
      known.schedule = schedule
      return
    }
    const declared: Declared = { schedule, lookAt: 0, cancelTimer() {} }
    this.#declared.set(schedule.id, declared)
    this.#sleep(declared)
  }

  /** Storage may have lost the schedules. */
  lookAgain(): void {
    for (const declared of this.#declared.values()) declared.lookAt = 0
  }

  stop(): void {
    for (const { cancelTimer } of this.#declared.values()) cancelTimer()
  }

  /** The schedules that a live process declares, soonest first. */
  async list(): Promise<ScheduleInfo[]> {
    const [stored, declared] = await Promise.all([this.#context.store.schedules(), this.#declaredAnywhere()])
    return stored
      .filter(({ id, nextAt }) => nextAt > 0 && declared.has(id))
      .sort((a, b) => a.nextAt - b.nextAt)
  }

  /** The ids of the stored schedules that no process declares, and that were last due before a time. */
  async undeclared(dueBefore: number): Promise<string[]> {
    const old = (await this.#context.store.schedules()).filter(({ nextAt }) => nextAt < dueBefore)
    const declared = old.length > 0 ? await this.#declaredAnywhere() : new Set()
    return old.map(({ id }) => id).filter((id) => !declared.has(id) && !this.#declared.has(id))
  }

  async #declaredAnywhere(): Promise<Set<string>> {
    return new Set((await this.#context.store.runners()).flatMap((runner) => runner.schedules))
  }

  #sleep(declared: Declared): void {
    if (this.#context.closing) return
    const since = Date.now()
    const wake = async (): Promise<void> => {
      const { schedule } = declared
      if (schedule.isWithdrawn?.()) return void this.#declared.delete(schedule.id)
      if (Date.now() >= declared.lookAt || Date.now() < since - CLOCK_TOLERANCE) {
        declared.lookAt = Infinity
        const wait = await this.#context.pending.add(this.#tickIfDue(declared)).catch((err) => {
          if (!this.#context.closing)
            this.#warn({ err, job: schedule.name }, 'A schedule could not be checked')
          return ASK_AGAIN_AFTER
        })
        // `lookAgain` may have been called meanwhile.
        declared.lookAt = Math.min(declared.lookAt, Date.now() + wait)
      }
      this.#sleep(declared)
    }
    declared.cancelTimer = after(Math.min(declared.lookAt - since, READ_CLOCK_EVERY), wake)
  }

  /** Gives the milliseconds until storage is to be asked again. */
  async #tickIfDue(declared: Declared): Promise<number> {
    const { store, host } = this.#context
    const { schedule } = declared
    const { id, name, input, timing, formerId } = schedule
    const [from, former] = await Promise.all([store.nextTick(id), formerId ? store.nextTick(formerId) : 0])
    const now = Date.now()
    const tickTo = (nextAt: number): Tick => ({ schedule: { id, name, input, timing, nextAt }, from })
    const at = former > from && !isTooFarAhead(schedule, former, now) ? former : from
    if (at > now && !isTooFarAhead(schedule, at, now)) {
      if (at !== from) await store.advanceTick(tickTo(at))
      declared.hasSettled ||= (await schedule.settleIn?.()) ?? true
      return Math.min(at - Date.now(), declared.hasSettled ? Infinity : SETTLE_IN_EVERY)
    }
    if (await this.#isLeftToAnother(schedule)) return ASK_AGAIN_AFTER

    const tick = tickTo(schedule.next(now))
    // An `every` schedule that storage has not seen before ticks at once. A `cron` one waits for its time.
    if (at === 0 ? 'every' in timing : at <= now) {
      const result = await this.#transitions.fire(await schedule.request(), tick)
      if (result && 'refused' in result)
        host.logger.warn({ job: name, limit: result.refused }, 'A limit refused a scheduled run')
    }
    await store.advanceTick(tick)
    return 0
  }

  /** A process of 0.2.0 would not see our tick, so it fires its own. And a right clock goes before a wrong one. */
  async #isLeftToAnother({ id, formerId }: Schedule): Promise<boolean> {
    // A process that is closing writes no heartbeat, and so cannot check its clock.
    if (this.#context.closing) return true
    await this.#heartbeat.ensureRegistered()
    const { clockAgrees } = this.#heartbeat
    if (clockAgrees && !formerId) return false
    const others = (await this.#context.store.runners()).filter(
      (runner) => runner.id !== this.#context.runner,
    )
    return others.some(({ schedules, seenAt, beatAt = seenAt }) => {
      const hasBetterClock = !clockAgrees && Math.abs(seenAt - beatAt) < CLOCK_TOLERANCE
      return (formerId && schedules.includes(formerId)) || (hasBetterClock && schedules.includes(id))
    })
  }
}
