// Passes news between processes. A NOTIFY in each write would make all commits take turns, so it is sent afterwards,
// for many writes at once. What a crash loses in between, heartbeats and rereads make up for.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Client } from 'pg'
import { outsideRequests } from '../../support/async-context.js'
import { repeat } from '../../support/timers.js'
import type { StoreHost } from '../store.js'
import type { Commands } from './commands.js'
import { withoutData } from './outages.js'

/** How late a waiting page can be: when a message is lost, and when there are none. */
const REREAD_EVERY = { listening: 1000, polling: 200 }

/** A message is followed by a pause of 2 ms for each Worker in it, up to this. So news is prompt, and a flood cheap. */
const LONGEST_PAUSE = 30
const PROBE_PATIENCE = 500

/** Postgres takes 8,000 bytes, and an escape may grow on the way. */
const LONGEST_MESSAGE = 4000

/** The ids of changed Workers, the jobs that have new work, and those that may have a free place. Null stands for any. */
type Message = { from?: string } & { [Kind in 'changed' | 'work' | 'freed']?: string[] | null }

export class News {
  /** The jobs that this process runs under caps. */
  readonly capped = new Set<string>()
  readonly #host: StoreHost
  readonly #channel: string
  readonly #session: Commands
  readonly #unsent = { changed: new Set<string>(), work: new Set<string>(), freed: new Set<string>() }
  readonly #stopRereading: () => void
  #sending: Promise<void> | undefined
  #listening = false
  #hasWarned = false

  constructor(host: StoreHost, channel: string, session: Commands) {
    let waited = 0
    const reread = async (): Promise<void> => {
      waited += REREAD_EVERY.polling
      if (this.#listening && waited < REREAD_EVERY.listening) return
      waited = 0
      if (host.watching()) host.recordChanged()
    }
    this.#host = host
    this.#channel = channel
    this.#session = session
    this.#stopRereading = repeat(REREAD_EVERY.polling, reread, () => {})
  }

  tell(kind: 'changed' | 'work' | 'freed', subject: string): void {
    this.#unsent[kind].add(subject)
    if (kind === 'freed' && this.capped.has(subject)) this.#host.workAvailable(subject)
    this.#sending ??= this.#send()
  }

  /**
   * Gives whether `client` hears news. Behind a pooler LISTEN succeeds and does nothing, and a connection even hears itself.
   * So unless it is plain that it has a server process to itself, `other` has to send it a message.
   */
  async listen(client: Client, other?: Client): Promise<boolean> {
    const probe = randomUUID()
    let heard = !other
    client.on('notification', ({ payload = '' }) => {
      if (payload === probe) heard = true
      else this.#hear(payload)
    })
    await client.query(`listen "${this.#channel}"`)
    await other?.query('select pg_notify($1, $2)', [this.#channel, probe])
    for (let waited = 0; !heard && waited < PROBE_PATIENCE; waited += 10) await sleep(10)
    // The pooler's connection goes on to serve others.
    if (!heard) await client.query(`unlisten "${this.#channel}"`)
    this.#listening = heard
    return heard
  }

  cannotListen(error?: unknown): void {
    this.#listening = false
    if (this.#hasWarned) return
    this.#hasWarned = true
    this.#host.logger.warn(
      error ? { err: withoutData(error) } : {},
      'LISTEN does not work on this connection to Postgres, so this process polls. Behind a pooler, set directUrl',
    )
  }

  async close(): Promise<void> {
    this.#stopRereading()
    await this.#sending
  }

  readonly #send = outsideRequests(async (): Promise<void> => {
    const kinds = Object.entries(this.#unsent) as [keyof Omit<Message, 'from'>, Set<string>][]
    await new Promise(process.nextTick)
    while (kinds.some(([, subjects]) => subjects.size > 0)) {
      const pause = Math.min(LONGEST_PAUSE, 2 * this.#unsent.changed.size)
      const message: Message = { from: this.#host.runner }
      for (const [kind, subjects] of kinds.toReversed()) {
        message[kind] = [...subjects]
        if (Buffer.byteLength(JSON.stringify(message)) > LONGEST_MESSAGE) message[kind] = null
        subjects.clear()
      }
      const args = { channel: this.#channel, message: JSON.stringify(message) }
      await this.#session.rows('select pg_notify(:channel, :message)', args).catch(() => {})
      await sleep(pause)
    }
    this.#sending = undefined
  })

  /** Any role may notify any channel, so a payload may be anything. */
  #hear(payload: string): void {
    const host = this.#host
    try {
      const { from, changed = [], work = [], freed = [] }: Message = JSON.parse(payload)
      if (from === host.runner) return
      for (const id of changed ?? [undefined]) host.recordChanged(id)
      for (const name of work ?? [undefined]) host.workAvailable(name)
      for (const name of freed ?? this.capped) if (this.capped.has(name)) host.workAvailable(name)
    } catch {}
  }
}
