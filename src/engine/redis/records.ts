import { bytesOf } from '../../support/bytes.js'
import type { StartRequest, StartResult } from '../engine.js'
import { bucketOf, type Patch } from '../lifecycle.js'
import { NEVER, type WorkerRecord } from '../record.js'
import { batched, batchedRead } from './batch.js'
import {
  escapeName,
  type RawRecord,
  readDrift,
  readRecord,
  unescapeName,
  writePatch,
  writeRecord,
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

type RawInserted = Buffer | [answer: Buffer, detail: RawRecord | Buffer, activeId?: Buffer]

/** The Worker records. It knows nothing of the queue, and tells the host only of deletions. */
export class Records {
  readonly get: (id: string) => Promise<WorkerRecord | undefined>
  readonly #store: Store
  readonly #insert: (args: Argument[], bytes: number) => Promise<RawInserted>
  readonly #change: (args: Argument[], bytes?: number) => Promise<unknown>

  constructor(store: Store) {
    this.#store = store
    this.get = batchedRead(async (ids) =>
      (await store.runForBytes<(RawRecord | null)[]>('get', ids)).map((raw) =>
        raw ? readRecord(raw) : undefined,
      ),
    )
    this.#insert = batched((all: Argument[][]) => store.runForBytes('insert', all.flat()))
    this.#change = batched((all: Argument[][]) =>
      store.run('change', [store.runner, store.lease, ...all.flat()]),
    )
  }

  /** Gives nothing if the tick has fired already. */
  async insert(record: WorkerRecord, insertion: Insertion): Promise<Inserted> {
    const { input } = record
    const reply = await this.#insert([writeRecord(record), input, JSON.stringify(insertion)], input.length)
    if (!Array.isArray(reply)) return reply.toString() === 'made' ? { record } : undefined
    const [, detail, activeId] = reply
    if (Array.isArray(detail)) return { latest: readRecord(detail) }
    const refused = detail.toString() as keyof Insertion['limits']
    return activeId ? { refused, activeId: activeId.toString() } : { refused }
  }

  /** Applies a change of state or progress. Gives the Worker as it then is, or nothing if fenced off. */
  async advance(record: WorkerRecord, patch: Patch, fence: Fence): Promise<WorkerRecord | undefined> {
    const next = Object.assign({ ...record }, patch)
    const change = describe(record.id, patch, fence, patch.finishedAt ? finishOf(next) : undefined)
    const result = patch.result ? bytesOf(patch.result) : ''
    const head = (await this.#change([change, result], result.length)) as string | null
    return head === null ? undefined : readDrift(next, head)
  }

  /** As `advance`, for a Worker that has not been read. The patch may not finish it. */
  async advanceUnread(id: string, patch: Patch, fence: Fence): Promise<WorkerRecord | undefined> {
    const raw = (await this.#change([describe(id, patch, fence, undefined, true), ''])) as RawRecord | null
    return raw ? readRecord(raw) : undefined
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

function describe(id: string, patch: Patch, fence: Fence, finish?: object, withInput?: true): string {
  const { expect, locked, lapsed } = fence
  return JSON.stringify({
    id,
    expect: writePatch(expect),
    locked,
    lapsed,
    patch: writePatch(patch),
    finish,
    withInput,
  })
}

function finishOf(record: WorkerRecord): object {
  const { at, succeeded, failed, cancelled, totalTime, longestTime } = bucketOf(record)
  return {
    retireBy: String(Math.min((record.finishedAt as number) + record.linger, NEVER)),
    minute: String(at),
    sums: [succeeded, failed, cancelled, totalTime, longestTime],
  }
}
