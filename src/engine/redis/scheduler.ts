import { randomUUID } from 'node:crypto'
import type { JobScheduler, JobSchedulerRepeatOptions } from 'bullmq'
import { sparingWarn } from '../../support/logger.js'
import { after } from '../../support/timers.js'
import type { Schedule, ScheduleInfo } from '../engine.js'
import { complete, type Queue, type Queues, takeNext, unlessLost } from './bull.js'
import type { Peers } from './peers.js'
import type { Store } from './store.js'
import type { Transitions } from './transitions.js'

/** A tick that a crash left locked, or a Redis that came back empty, is noticed within this long. */
const LONGEST_NAP = 2000
const SHORTEST_NAP = 100

/** A schedule that nobody declares is kept this long, in case that is only downtime. */
const FORGOTTEN_AFTER = 30 * 24 * 60 * 60_000

/** BullMQ asks the repeat strategy only about patterns. The strategy is `Schedule.next`, and reads none. */
const REPEAT = { pattern: 'hono-worker' }

interface Declared {
  schedule: Schedule
  queue: Queue
  clock: JobScheduler
  cancel?(): void
}

/**
 * Fires the schedules that this process declares. Each is a BullMQ job scheduler with a queue of its
 * own, from which only those who declare it take ticks: one that has left the code comes to a stop.
 */
export class Scheduler {
  readonly #bullmq: Peers['bullmq']
  readonly #store: Store
  readonly #queues: Queues
  readonly #transitions: Transitions
  readonly #warn
  readonly #declared = new Map<string, Declared>()
  #stopped = false

  constructor({ bullmq }: Peers, store: Store, queues: Queues, transitions: Transitions) {
    this.#bullmq = bullmq
    this.#store = store
    this.#queues = queues
    this.#transitions = transitions
    this.#warn = sparingWarn(store.host.logger)
  }

  ids(): string[] {
    return [...this.#declared.keys()]
  }

  add(schedule: Schedule): void {
    const known = this.#declared.get(schedule.id)
    if (known) known.schedule = schedule
    if (known || this.#stopped) return
    const queue = this.#queues('clock', schedule.id)
    const options = { connection: {}, settings: { repeatStrategy: schedule.next } }
    const declared = {
      schedule,
      queue,
      clock: new this.#bullmq.JobScheduler(schedule.id, options, () => queue),
    }
    this.#declared.set(schedule.id, declared)
    this.#wakeIn(0, declared)
  }

  async list(ids: string[]): Promise<ScheduleInfo[]> {
    const stored = await this.#stored()
    return stored
      .filter(({ id, nextAt }) => nextAt > 0 && ids.includes(id))
      .sort((a, b) => a.nextAt - b.nextAt)
  }

  async forgetAllBut(ids: string[]): Promise<void> {
    const { link, base } = this.#store
    for (const { id, nextAt } of await this.#stored()) {
      if (ids.includes(id) || nextAt > Date.now() - FORGOTTEN_AFTER) continue
      const queue = this.#queues('clock', id)
      await link.call(async () => {
        await queue.removeJobScheduler(id)
        await queue.pause(true)
        await queue.obliterate({ force: true, count: 1000 })
        await link.client.multi().hdel(`${base}ticks`, id).hdel(`${base}schedules`, id).exec()
      })
    }
  }

  stop(): void {
    this.#stopped = true
    for (const { cancel } of this.#declared.values()) cancel?.()
  }

  #stored(): Promise<ScheduleInfo[]> {
    const { link, base } = this.#store
    const withNext = async (entry: string): Promise<ScheduleInfo> => {
      const info: ScheduleInfo = JSON.parse(entry)
      const [, next] = await this.#queues('clock', info.id).getJobScheduler(info.id)
      return { ...info, nextAt: Number(next ?? 0) }
    }
    return link.call(async () => Promise.all((await link.client.hvals(`${base}schedules`)).map(withNext)))
  }

  #wakeIn(delay: number, declared: Declared): void {
    if (this.#stopped) return
    declared.cancel = after(Math.min(delay, LONGEST_NAP), async () => {
      const wait = await this.#store.track(this.#look(declared)).catch((err) => {
        if (!this.#stopped)
          this.#warn({ err, job: declared.schedule.name }, 'A schedule could not be checked')
        return 500
      })
      this.#wakeIn(wait, declared)
    })
  }

  /** Fires a tick if one is due. Gives the time until the next look. */
  async #look(declared: Declared): Promise<number> {
    const { schedule, queue, clock } = declared
    const { link } = this.#store
    const token = randomUUID()
    const [, taken] = await link.call(() =>
      Promise.all([queue.moveStalledJobsToWait(), takeNext(queue, token)]),
    )
    if ('nextAt' in taken) return taken.nextAt ? taken.nextAt - Date.now() : this.#establish(declared)

    const { opts } = taken.job
    const { repeat, prevMillis } = opts as { repeat: JobSchedulerRepeatOptions; prevMillis: number }
    const onward = { override: false, producerId: taken.id }
    await link.call(() => clock.upsertJobScheduler(schedule.id, repeat, 'tick', {}, opts, onward))
    await this.#fire(schedule, prevMillis)
    await link.call(() => complete(queue, taken.id, token).catch(unlessLost))
    return 0
  }

  /** No tick is in sight: the schedule is new to Redis, or another process is just firing it. */
  async #establish({ schedule, queue, clock }: Declared): Promise<number> {
    const { link, base } = this.#store
    const { id, name, input, timing } = schedule
    if (await link.call(() => queue.isJobScheduler(id))) return SHORTEST_NAP
    await link.call(async () => {
      await link.client.hset(`${base}schedules`, id, JSON.stringify({ id, name, input, timing }))
      // A process that died while forgetting the schedule left its queue paused.
      await queue.pause(false)
    })
    if ('every' in timing) await this.#fire(schedule, 0)
    await link.call(() =>
      clock.upsertJobScheduler(id, REPEAT, 'tick', {}, {}, { override: true }).catch(unlessLost),
    )
    return 0
  }

  async #fire(schedule: Schedule, at: number): Promise<void> {
    const result = await this.#transitions.start(schedule.request(), { schedule: schedule.id, at })
    if (result && 'refused' in result) {
      this.#store.host.logger.warn(
        { job: schedule.name, limit: result.refused },
        'A limit refused a scheduled run',
      )
    }
  }
}
