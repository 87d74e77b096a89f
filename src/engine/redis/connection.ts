import type { Redis } from 'ioredis'
import { closedError, UnavailableError } from '../../support/errors.js'
import { after } from '../../support/timers.js'
import { OutageError } from '../store.js'
import type { Peers } from './driver.js'
import type { Endpoint } from './location.js'

const RECONNECT_AFTER = 200
const CONNECT_TIMEOUT = 5000

/** How long calls wait for the very first connection. Once it has failed, they are refused at once. */
const FIRST_PATIENCE = 1500

/** Silence is counted in looks, not by the clock, so that a blocked event loop is not blamed on Redis. */
const LOOK_EVERY = 250
const SILENT_LOOKS = 5

/** Redis says nothing until a whole command has arrived. This allows for a link of 32 KB a second. */
const BYTES_PER_LOOK = 8000

/** These overrule the app's options, as the store reconnects, resends and times out by its own rules. */
const OWN_RULES = {
  protocol: 2,
  replyMapping: 'legacy',
  lazyConnect: true,
  disconnectTimeout: 0,
  // The check needs INFO, which some servers forbid.
  enableReadyCheck: false,
  enableOfflineQueue: false,
  enableAutoPipelining: false,
  autoResendUnfulfilledCommands: false,
  autoResubscribe: false,
  reconnectOnError: null,
  stringNumbers: false,
  commandTimeout: undefined,
  socketTimeout: undefined,
  // The timers with which ioredis tries again would hold the process open.
  retryStrategy: null,
  sentinelRetryStrategy: () => null,
} as const

export interface ConnectionEvents {
  up(): void
  down(reason: Error): void
  /** The server is no longer the primary for the app's keys. */
  moved?(): void
}

/**
 * One connection, which mends itself. A call never waits for it to come back and is never sent twice,
 * and only a call under way holds the process open.
 */
export class Connection {
  readonly client: Redis
  readonly #endpoint: Endpoint
  readonly #events: ConnectionEvents
  readonly #watchdog: NodeJS.Timeout
  /** The calls under way, each with about how many bytes it sends. */
  readonly #calls = new Set<{ bytes: number }>()
  #first: Promise<void> | undefined
  #firstLooksLeft: number
  #endFirst = (): void => {}
  #state: 'down' | 'up' | 'closed' = 'down'
  #reason: Error | undefined
  #watching = true
  #corked = false
  #heard = { bytes: 0, looksLeft: Infinity }
  #cancelReconnect = (): void => {}

  constructor({ ioredis }: Peers, endpoint: Endpoint, events: ConnectionEvents) {
    const defaults = { connectTimeout: CONNECT_TIMEOUT, sentinelCommandTimeout: FIRST_PATIENCE }
    const client = new ioredis.Redis({ ...defaults, ...endpoint.options(), ...OWN_RULES })
    this.client = client
    this.#endpoint = endpoint
    this.#events = events
    this.#watchdog = setTimeout(() => this.#look(), LOOK_EVERY).unref()
    // Asking a cluster or the sentinels for the primary takes connections of its own.
    const patience = endpoint.locate || client.options.sentinels ? CONNECT_TIMEOUT : FIRST_PATIENCE
    this.#firstLooksLeft = patience / LOOK_EVERY
    this.#first = new Promise<void>((resolve) => {
      this.#endFirst = resolve
    }).then(() => {
      this.#first = undefined
    })
    client.on('connect', () => {
      client.stream.unref()
      this.#heard.looksLeft = Infinity
      this.#watch()
    })
    // A server that is frozen, or is still loading its data, accepts connections too.
    client.on('ready', () =>
      client.ping().then(
        () => this.#up(),
        (error) => this.drop(error),
      ),
    )
    // Refused its database, ioredis would carry on in database 0.
    client.on('error', (error) => this.drop(error))
    client.on('end', () => this.#down())
    void this.#connect()
  }

  get isUp(): boolean {
    return this.#state === 'up'
  }

  get address(): string {
    const { sentinels, name, path, host, port } = this.client.options
    return (sentinels ? name : path) ?? `${host}:${port}`
  }

  /** `work` talks to Redis and does nothing else: whatever it throws becomes an `UnavailableError`. */
  async call<T>(work: () => Promise<T>, bytes = 0): Promise<T> {
    const call = { bytes }
    if (this.#calls.add(call).size === 1) this.#watchdog.ref()
    this.#watch()
    try {
      if (this.#first) await this.#first
      if (!this.isUp) throw new Error('There is no connection')
      this.#cork()
      return await work()
    } catch (error) {
      if (this.#state === 'closed') throw closedError()
      const cause = this.#reason ?? this.#withoutSecrets(error)
      // After a failover, the host name, the sentinels or the cluster lead to the new primary.
      if (this.isUp && /\b(READONLY|MOVED)\b/.test(cause.message)) {
        this.drop(cause)
        this.#events.moved?.()
      }
      throw new (this.isUp ? UnavailableError : OutageError)('Redis is out of reach, or refused a command', {
        cause,
      })
    } finally {
      this.#calls.delete(call)
      if (this.#calls.size === 0) this.#watchdog.unref()
    }
  }

  /** Cuts the connection, which is then made anew. */
  drop(reason: unknown): void {
    this.#reason ??= this.#withoutSecrets(reason)
    this.client.stream?.destroy()
  }

  close(): void {
    this.#state = 'closed'
    clearTimeout(this.#watchdog)
    this.#cancelReconnect()
    if (this.client.status !== 'end') this.client.disconnect()
  }

  async #connect(): Promise<void> {
    try {
      // An app that signs in with a token keeps changing the password on its own client.
      const { username, password, sentinelUsername, sentinelPassword } = this.#endpoint.options()
      Object.assign(this.client.options, { username, password, sentinelUsername, sentinelPassword })
      if (this.#endpoint.locate) Object.assign(this.client.options, await this.#endpoint.locate())
      if (this.#state !== 'closed') this.client.connect().catch(() => {})
    } catch (error) {
      this.drop(error)
      this.#down()
    }
  }

  #up(): void {
    if (this.#state === 'closed' || this.client.stream.destroyed) return
    this.#state = 'up'
    this.#reason = undefined
    this.#endFirst()
    this.#events.up()
  }

  #down(): void {
    this.#endFirst()
    if (this.#state === 'closed') return
    this.#state = 'down'
    this.#events.down(this.#reason ?? new Error('The connection was closed'))
    this.#cancelReconnect()
    this.#cancelReconnect = after(RECONNECT_AFTER, () => {
      this.#reason = undefined
      void this.#connect()
    })
  }

  /** The commands of one burst of promises leave in one packet. */
  #cork(): void {
    if (this.#corked) return
    const { stream } = this.client
    this.#corked = true
    stream.cork()
    queueMicrotask(() =>
      process.nextTick(() => {
        this.#corked = false
        stream.uncork()
      }),
    )
  }

  #watch(): void {
    if (!this.#watching) this.#watchdog.refresh()
    this.#watching = true
  }

  /** A frozen server or a cut cable closes nothing, so the silence has to be noticed. */
  #look(): void {
    const { stream, status } = this.client
    const greeting = !this.isUp && (status === 'connect' || status === 'ready')
    this.#watching = false
    if (--this.#firstLooksLeft <= 0) this.#endFirst()
    if (greeting || this.#calls.size > 0) this.#watch()
    if (!greeting && !(this.isUp && this.#calls.size > 0)) {
      this.#heard.looksLeft = Infinity
    } else if (stream.bytesRead !== this.#heard.bytes || this.#heard.looksLeft === Infinity) {
      // Redis answers in order, so a call that is made later cannot be the reason for this silence.
      let largest = 0
      for (const { bytes } of this.#calls) largest = Math.max(largest, bytes)
      const looksLeft = greeting ? CONNECT_TIMEOUT / LOOK_EVERY : SILENT_LOOKS + largest / BYTES_PER_LOOK
      this.#heard = { bytes: stream.bytesRead, looksLeft }
    } else if (--this.#heard.looksLeft < 1) {
      this.drop(new Error('Redis does not answer'))
    }
  }

  /** An error from ioredis carries its command's arguments: a password, or a user's data. */
  #withoutSecrets(error: unknown): Error {
    const text = error instanceof Error ? error.message || String(Object(error).code) : String(error)
    let message = text.replace(/, with args beginning with.*/s, '')
    const { password, sentinelPassword } = this.client.options
    for (const secret of [password, sentinelPassword]) {
      if (secret && typeof secret === 'string') message = message.replaceAll(secret, '***')
    }
    return new Error(message)
  }
}
