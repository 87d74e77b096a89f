import type { Queue } from 'bullmq'
import type { ScheduleInfo } from '../queries.js'
import type { Tick } from '../store.js'
import { type Database, READING, script } from './commands.js'
import { openQueue } from './driver.js'

/** BullMQ asks the repeat strategy only about patterns. Ours gives the time that it is told to, and reads none. */
const REPEAT = { pattern: 'hono-worker' }

/**
 * ARGV: a schedule's id, its description, the tick that it leaves, the time. A tick from the future was stored by a
 * clock that was ahead, and must not fence off every tick until its time.
 */
const leaveTick = script(`${READING}
local left, now = tonumber(ARGV[3]), tonumber(ARGV[4])
local last = left > now and now or math.max(left, tonumber(call('HGET', base .. 'ticks', ARGV[1]) or 0))
writeEvenIfFull()
call('HSET', base .. 'ticks', ARGV[1], whole(last))
call('HSET', base .. 'schedules', ARGV[1], ARGV[2])
`)

/** Each schedule has a BullMQ job scheduler, which holds its next tick. The hash `ticks` holds its last. */
export class Schedules {
  readonly #database: Database
  readonly #queues = new Map<string, Queue>()
  readonly #toStore = new Map<string, number>()

  constructor(database: Database) {
    this.#database = database
  }

  async all(): Promise<ScheduleInfo[]> {
    const { connection, base } = this.#database
    const ids = await connection.call(() => connection.client.hkeys(`${base}schedules`))
    const read = async (id: string): Promise<ScheduleInfo[]> => {
      const info = await connection.call(() => connection.client.hget(`${base}schedules`, id))
      return info ? [{ ...JSON.parse(info), nextAt: await this.nextTick(id) }] : []
    }
    return (await Promise.all(ids.map(read))).flat()
  }

  async nextTick(id: string): Promise<number> {
    return (await this.#database.connection.call(() => this.#queue(id).getJobScheduler(id)))?.next ?? 0
  }

  async advance({ schedule: { nextAt, ...info }, from }: Tick): Promise<void> {
    const { id } = info
    await leaveTick(this.#database, [id, JSON.stringify(info), from, Date.now()])
    if ((await this.nextTick(id)) !== from) return
    this.#toStore.set(id, nextAt)
    await this.#database.connection.call(() =>
      this.#queue(id).upsertJobScheduler(id, REPEAT, { name: 'tick' }),
    )
  }

  async remove(id: string): Promise<void> {
    const { connection, base } = this.#database
    await connection.call(async () => {
      await this.#queue(id).obliterate({ force: true })
      await connection.client.hdel(`${base}ticks`, id)
      await connection.client.hdel(`${base}schedules`, id)
    })
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#queues.values()].map((queue) => queue.close()))
  }

  #queue(id: string): Queue {
    const settings = { repeatStrategy: () => this.#toStore.get(id) }
    const queue =
      this.#queues.get(id) ?? openQueue(this.#database, `${this.#database.base}clock`, id, { settings })
    this.#queues.set(id, queue)
    return queue
  }
}
