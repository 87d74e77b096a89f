// The engine: storage and queue, as the rest of the library sees them. Its rules are the same over every store.
import { randomUUID } from 'node:crypto'
import { throttledWarn } from '../support/logger.js'
import { PendingWork } from '../support/pending-work.js'
import { repeat } from '../support/timers.js'
import type { Chunks } from './chunks.js'
import { cleanUp } from './cleanup.js'
import { clockRepair } from './clock-repair.js'
import { Heartbeat } from './heartbeat.js'
import type { Context, EngineHost } from './host.js'
import { checkCursor, type Queries } from './queries.js'
import type { Step } from './record.js'
import { recovery } from './recovery.js'
import { type Schedule, Schedules } from './schedules.js'
import { OutageError, type Pulse, type Store, type StoreHost } from './store.js'
import { Submissions } from './submissions.js'
import { Transitions } from './transitions.js'
import { isDue } from './waits.js'

/** With a heartbeat every sixth of it, a job may block the event loop for 24 s and keep its attempt. */
const DEFAULT_LEASE = 30_000

export interface StoreFactory {
  /** Returns at once, and calls the host only later. */
  openStore(host: StoreHost): Store
  /** The default of `limits.streamSize`. */
  streamSize: number
  /** Further starts wait in this process, so that claims and page hits do not wait behind a flood in the database. */
  startsAtOnce: number
}

/** What the `engine` option takes. */
export interface EngineFactory extends StoreFactory {
  open(host: EngineHost): Engine
}

export const engineOn = (factory: StoreFactory): EngineFactory => ({
  ...factory,
  open: (host) => new Engine(factory, host),
})

/** By itself an engine recovers the attempts of dead runners, fires schedules, repairs deadlines and deletes what has expired. */
export class Engine {
  /** Reads of particular Workers, for requests and waits. */
  readonly records: Pick<Store, 'get' | 'find' | 'step' | 'revisions'> & {
    steps(id: string): Promise<Step[]>
  }
  readonly transitions: Transitions
  readonly submissions: Submissions
  readonly chunks: Chunks
  readonly queries: Queries
  /** Unset unless the store can join the app's transaction. */
  readonly within: Store['within']
  readonly #context: Context
  readonly #heartbeat: Heartbeat
  readonly #leave: () => Promise<void>
  readonly #schedules: Schedules
  readonly #stopUpkeep: () => void

  constructor({ openStore, startsAtOnce }: StoreFactory, host: EngineHost) {
    const runner = randomUUID()
    const lease = host.lease ?? DEFAULT_LEASE
    const store = openStore({ ...this.#news(host), logger: host.logger, runner, lease })
    const context: Context = { store, host, runner, lease, pending: new PendingWork(), closing: false }
    const heartbeat = new Heartbeat(context, {
      schedules: () => this.#schedules.ids(),
      onMissing: () => this.#schedules.lookAgain(),
    })
    this.#context = context
    this.#heartbeat = heartbeat
    this.transitions = new Transitions(context, heartbeat, startsAtOnce)
    this.submissions = new Submissions(context, this.transitions)
    this.#schedules = new Schedules(context, heartbeat, this.transitions)

    const { get, find, step, revisions } = store
    this.within = store.within
    this.records = {
      get,
      find,
      step,
      revisions,
      steps: async (id) => (await store.lastSteps(id, Infinity)).steps,
    }
    this.chunks = {
      append: (attempt, chunk, options) =>
        heartbeat.alongside(store.putChunk(chunk, { ...options, attempt })),
      stage: async (chunk) => void (await store.putChunk(chunk)),
      unstage: store.unstageChunks,
      read: store.readChunk,
      retain: store.retainChunks,
    }
    this.queries = {
      list: async (query) => store.list({ ...query, cursor: checkCursor(query.cursor) }),
      lastSteps: store.lastSteps,
      position: async (record) => (isDue(record, Date.now()) ? store.position(record) : undefined),
      places: store.places,
      counts: store.counts,
      history: store.history,
      runners: store.runners,
      schedules: () => this.#schedules.list(),
    }

    const { check, leave } = recovery(context, heartbeat, this.transitions, this.submissions)
    this.#leave = leave
    this.#stopUpkeep = this.#afterEachHeartbeat([
      check,
      clockRepair(context),
      cleanUp(context, heartbeat, this.#schedules),
    ])
  }

  /** Nothing is due or running in any process, so there is no need to look at storage. */
  get idle(): boolean {
    return this.#heartbeat.idle
  }

  /** Declares a schedule for as long as this process lives. */
  schedule(schedule: Schedule): void {
    this.#schedules.add(schedule)
  }

  /** Call it once every attempt has ended. It leaves nothing that holds the process open. */
  async close(): Promise<void> {
    const { store, pending } = this.#context
    this.#context.closing = true
    this.#stopUpkeep()
    this.#schedules.stop()
    await pending.ended()
    // What cannot be handed back now is recovered by another process.
    await this.#leave().catch(() => {})
    this.transitions.close()
    await store.close()
  }

  /** Passes the store's news on. Any news may mean that there is work. */
  #news(host: EngineHost): Omit<StoreHost, 'logger' | 'runner' | 'lease'> {
    return {
      watching: () => host.watching(),
      recordChanged: (id) => {
        this.#heartbeat.wake()
        host.recordChanged(id)
      },
      workAvailable: (name) => {
        this.#heartbeat.wake()
        host.workAvailable(name)
      },
      reconnected: () => {
        this.#heartbeat.reconnected()
        this.#schedules.lookAgain()
      },
    }
  }

  /** A task that takes long holds up neither the next heartbeat nor the other tasks. Returns the way to stop. */
  #afterEachHeartbeat(tasks: ((pulse: Pulse) => Promise<void>)[]): () => void {
    const { pending, host } = this.#context
    const warn = throttledWarn(host.logger)
    const ready = new Set(tasks)
    const report = (err: unknown): void => {
      if (err instanceof OutageError || this.#context.closing) return
      warn({ err }, 'Database upkeep failed, and will be tried again')
    }
    const beat = async (): Promise<void> => {
      if (this.#heartbeat.isResting) return
      const pulse = await this.#heartbeat.beat()
      for (const task of this.#context.closing ? [] : [...ready]) {
        ready.delete(task)
        void pending.add(task(pulse).catch(report)).then(() => ready.add(task))
      }
    }
    return repeat(this.#heartbeat.interval, beat, report)
  }
}
