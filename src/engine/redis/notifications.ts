import { repeat } from '../../support/timers.js'
import { CHUNK_SIZE } from '../chunks.js'
import type { Database } from './commands.js'
import { Connection } from './connection.js'
import type { Endpoint } from './location.js'
import { escapeName, unescapeName } from './schema.js'

/** This is how late a waiting page can be when a message is lost. */
const REREAD_EVERY = 1000

/** A connection that has gone silent is looked for this often, while something waits and otherwise. */
const PING_EVERY = { watching: 5000, idle: 30_000 }

/**
 * Passes news between processes. The same connection listens to a channel of this runner's own, by which others
 * can tell that its process exists.
 */
export class PubSub {
  /** Whether news reaches this process. */
  listening = false
  readonly #database: Database
  readonly #connection: Connection
  readonly #channel: string
  readonly #stopChecking: () => void
  #subscribing: Promise<void> | undefined
  #pingedAt = performance.now()

  constructor(database: Database, endpoint: Endpoint) {
    const { peers, base, host } = database
    this.#database = database
    this.#channel = `${base}news`
    // The other connection reports an outage.
    this.#connection = new Connection(peers, endpoint, { up: () => void this.subscribed(), down() {} })
    this.#connection.client.on('message', (_channel, message: string) => {
      const [kind, sender, ...subjects] = message.split(' ')
      if (sender === host.runner) return
      if (kind === 'changed') for (const id of subjects) host.recordChanged(id)
      else if (kind === 'available') for (const job of subjects) host.workAvailable(unescapeName(job))
    })
    this.#connection.client.on('end', () => {
      this.#subscribing = undefined
      // This ends the heartbeat's rest, which relies on news.
      if (this.listening) host.recordChanged()
      this.listening = false
    })
    this.#stopChecking = repeat(
      REREAD_EVERY,
      async () => this.#makeUpForLostNews(),
      () => {},
    )
  }

  /** Resolves once this process listens, or has failed to. */
  subscribed(): Promise<void> {
    this.#subscribing ??= this.#subscribe()
    return this.#subscribing
  }

  /** Tells the other processes that a job has something to claim. */
  announce(name: string): void {
    const { connection, host } = this.#database
    const message = `available ${host.runner} ${escapeName(name)}`
    connection.call(() => connection.client.publish(this.#channel, message)).catch(() => {})
  }

  reconnect(): void {
    this.#connection.drop(new Error('The primary has changed'))
  }

  close(): void {
    this.listening = false
    this.#stopChecking()
    this.#connection.close()
  }

  #makeUpForLostNews(): void {
    const { host } = this.#database
    if (host.watching()) host.recordChanged()
    if (performance.now() - this.#pingedAt < PING_EVERY[host.watching() ? 'watching' : 'idle']) return
    this.#pingedAt = performance.now()
    // Only a call shows that a connection has gone silent. This one may share its link with a chunk.
    this.#connection.call(() => this.#connection.client.ping(), CHUNK_SIZE).catch(() => {})
  }

  async #subscribe(): Promise<void> {
    const { base, host } = this.#database
    const { client } = this.#connection
    const channel = this.#channel
    try {
      await this.#connection.call(() => client.subscribe(channel))
      this.listening = true
      host.recordChanged()
      // An ACL that names only the first channel costs the quick recovery, and nothing else.
      await this.#connection.call(() => client.subscribe(`${base}runner:${host.runner}`)).catch(() => {})
    } catch (err) {
      if (!this.#connection.isUp) this.#subscribing = undefined
      else
        host.logger.warn({ err, channel }, 'Redis refused a subscription, so pages will hear of changes late')
    }
  }
}
