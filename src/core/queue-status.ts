// Why a queued Worker, or a job's whole queue, has not begun.

import { type Cap, type Caps, type Places, Room } from '../engine/caps.js'
import type { Count, RunnerInfo } from '../engine/queries.js'
import type { WorkerRecord } from '../engine/record.js'
import { isDue } from '../engine/waits.js'
import { capsOf } from '../jobs/definition.js'
import { ShortLivedMap } from '../support/timers.js'
import type { Services } from './services.js'

/** A cap with its setting. */
export type CapInTheWay =
  { cap: 'maxRunning' | 'maxRunningPerScope'; limit: number } | { cap: 'rate'; limit: number; per: number }

/** A queue is taken to wait for `maxRunningPerScope` if one of this many full scopes has a Worker in it. */
const SCOPES_LOOKED_AT = 20

const withSetting = (caps: Caps, cap: Cap | undefined): CapInTheWay | undefined =>
  cap === 'rate' ? caps.rate && { cap, ...caps.rate } : cap && { cap, limit: caps[cap] as number }

/** Storage is read this often at most, however many pages ask. */
const REREAD_AFTER = 1000

export class QueueStatus {
  readonly #services: Services
  readonly #positions = new ShortLivedMap<Promise<number | undefined>>(REREAD_AFTER)
  readonly #places = new ShortLivedMap<Promise<Places | undefined>>(REREAD_AFTER)

  constructor(services: Services) {
    this.#services = services
  }

  async position(record: WorkerRecord): Promise<number | undefined> {
    if (!isDue(record, Date.now())) return undefined
    const { queries } = this.#services.engine
    return this.#positions.getOrMake(record.id, () => queries.position(record).catch(() => undefined))
  }

  async blockedBy(record: WorkerRecord, runners: RunnerInfo[] = []): Promise<CapInTheWay | undefined> {
    const { id, name, scope } = record
    const caps = isDue(record, Date.now()) && this.#capsOf(name, runners)
    const { queries } = this.#services.engine
    const places =
      caps && (await this.#places.getOrMake(name, () => queries.places(name).catch(() => undefined)))
    if (!places) return undefined
    return withSetting(caps, new Room(places, caps, { id, scope, returning: false }).refusal(scope))
  }

  /** The jobs among `counts` whose queues are waiting for a cap, by name. */
  async blockedJobs(counts: Count[], runners: RunnerInfo[]): Promise<(CapInTheWay & { name: string })[]> {
    const blocked = []
    for (const { name, state, count, waiting = 0 } of counts) {
      const caps = state === 'queued' && count > waiting && this.#capsOf(name, runners)
      const cap = caps && withSetting(caps, await this.#capOnQueue(name, caps))
      if (cap) blocked.push({ name, ...cap })
    }
    return blocked.sort((a, b) => a.name.localeCompare(b.name))
  }

  /** The dashboard's process may define no job, so the runners' caps come first. */
  #capsOf(name: string, runners: RunnerInfo[]): Caps | undefined {
    const definition = this.#services.definitions.get(name)
    const runner = runners.findLast(({ caps }) => caps && Object.hasOwn(caps, name))
    return runner?.caps?.[name] ?? (definition && capsOf(definition.settings))
  }

  async #capOnQueue(name: string, caps: Caps): Promise<Cap | undefined> {
    const { queries } = this.#services.engine
    const room = new Room(await queries.places(name), caps)
    if (room.left === 0) return room.refusal()
    for (const scope of room.fullScopes.slice(0, SCOPES_LOOKED_AT)) {
      const { records } = await queries.list({ name, scope, state: 'queued', limit: 20, brief: true })
      if (records.some(({ runAt }) => runAt <= Date.now())) return 'maxRunningPerScope'
    }
    return undefined
  }
}
