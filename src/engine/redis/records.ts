import type { Found, StartRequest, StartResult } from '../engine.js'
import { bucketOf, type Patch } from '../lifecycle.js'
import { isFinished, NEVER, type WorkerRecord } from '../record.js'
import { batched, batchedRead } from './batch.js'
import {
  DRIFTING,
  escapeName,
  type RawRecord,
  readFields,
  readRecord,
  unescapeName,
  writeFields,
} from './codec.js'
import type { Argument, Store } from './store.js'

/** A change is made only if all of this holds. */
export interface Fence {
  /** Fields that still have these values. */
  expect: Patch
  /** BullMQ's lock on the ticket is held with this token. */
  locked?: string
  /** The lock or lease that was held with this token has run out. */
  lapsed?: string
}

/** One tick of a schedule. It makes one Worker at most, and none once a later tick has fired. */
export interface Tick {
  schedule: string
  at: number
}

export interface Insertion {
  limits: StartRequest['limits']
  /** The id of a latest run that does not stand in the way. */
  replaces?: string
  tick?: Tick
}

export type Inserted = StartResult | { latest: WorkerRecord } | undefined

export interface Deleted {
  id: string
  name: string
  hadTicket: boolean
}

type RawDeleted = [id: string, job: string, hadTicket: 1 | null]

const orNothing = (raw: RawRecord | null | undefined): WorkerRecord | undefined =>
  raw ? readRecord(raw) : undefined

const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)

/** The Worker records. It knows nothing of the queue, and tells the host only of deletions. */
export class Records {
  readonly get: (id: string) => Promise<WorkerRecord | undefined>
  readonly find: (key: string) => Promise<Found>
  readonly #store: Store
  readonly #insert: (args: Argument[], bytes: number) => Promise<[Buffer, (RawRecord | Buffer)?, Buffer?]>
  readonly #change: (args: Argument[], bytes?: number) => Promise<string | null>

  constructor(store: Store) {
    this.#store = store
    this.get = batchedRead(async (ids) => (await store.runForBytes<RawRecord[]>('get', ids)).map(orNothing))
    this.find = batchedRead(async (keys) =>
      (await store.runForBytes<RawRecord[][]>('find', keys)).map((runs) => {
        const latest = orNothing(runs[0])
        return { latest, good: latest?.state === 'succeeded' ? latest : orNothing(runs[1]) }
      }),
    )
    this.#insert = batched((all: Argument[][]) => store.runForBytes('insert', all.flat()))
    this.#change = batched((all: Argument[][]) =>
      store.run('change', [store.runner, store.lease, ...all.flat()]),
    )
  }

  /** Gives nothing if the tick has fired already. */
  async insert(record: WorkerRecord, { limits, replaces, tick }: Insertion): Promise<Inserted> {
    const { id, kind, key, scope, input } = record
    const request = {
      id,
      name: escapeName(record.name),
      kind,
      key,
      scope,
      runAt: String(record.runAt),
      keepUntil: String(record.keepUntil),
      fields: writeFields(record),
      limits: Object.fromEntries(Object.entries(limits).filter(([, limit]) => limit < Infinity)),
      replaces,
      tick,
    }
    const [answer, detail, activeId] = await this.#insert([JSON.stringify(request), input], input.length)
    switch (answer.toString()) {
      case 'made':
        return { record }
      case 'latest':
        return { latest: readRecord(detail as RawRecord) }
      case 'refused': {
        const refused = String(detail) as keyof typeof limits
        return activeId ? { refused, activeId: activeId.toString() } : { refused }
      }
      default:
        return undefined
    }
  }

  /** Applies a change of state or progress. Gives the Worker as it then is, or nothing if fenced off. */
  async advance(record: WorkerRecord, patch: Patch, fence: Fence): Promise<WorkerRecord | undefined> {
    const next = Object.assign({ ...record }, patch)
    const change = {
      id: record.id,
      expect: writeFields(fence.expect),
      locked: fence.locked,
      lapsed: fence.lapsed,
      fields: writeFields(patch),
      ...(patch.state && forIndexes(next)),
    }
    const result = patch.result ? asBuffer(patch.result) : ''
    const drifted = await this.#change([JSON.stringify(change), result], result.length)
    return drifted === null ? undefined : readFields(next, DRIFTING, drifted.split('\n'))
  }

  async saveStep({ id, token }: WorkerRecord, name: string, value: string): Promise<boolean> {
    return (await this.#store.run('saveStep', [id, token ?? '', escapeName(name), Date.now(), value])) === 1
  }

  async keep(id: string, { owed, until = 0 }: { owed?: boolean; until?: number }): Promise<void> {
    await this.#store.run('keep', [id, String(owed ?? ''), Math.min(until, NEVER)])
  }

  remove(key: string, id: string | undefined): Promise<Deleted[]> {
    return this.#delete('remove', id === undefined ? [key] : [key, id])
  }

  removeExpired(limit: number): Promise<Deleted[]> {
    return this.#delete('sweep', [Date.now(), limit])
  }

  async #delete(script: 'remove' | 'sweep', args: Argument[]): Promise<Deleted[]> {
    const gone = await this.#store.run<RawDeleted[]>(script, [this.#store.runner, ...args])
    for (const [id] of gone) this.#store.host.changed(id)
    return gone.map(([id, job, hadTicket]) => ({ id, name: unescapeName(job), hadTicket: hadTicket === 1 }))
  }
}

function forIndexes(record: WorkerRecord): object {
  const { state, runAt, keepUntil, finishedAt, linger } = record
  const move = { state, runAt: String(runAt), keepUntil: String(keepUntil) }
  if (!isFinished(record)) return move
  const { at, succeeded, failed, cancelled, totalTime, longestTime } = bucketOf(record)
  return Object.assign(move, {
    retireBy: String(Math.min((finishedAt as number) + linger, NEVER)),
    minute: String(at),
    sums: [succeeded, failed, cancelled, totalTime, longestTime],
  })
}
