// A store has a pool for its work, and a session of its own for heartbeats and news, which a full pool cannot hold up.
// The session also shows whether Postgres is there: while it cannot be opened, every call is refused at once.
import type { Client, Pool, PoolClient } from 'pg'
import { outsideRequests } from '../../support/async-context.js'
import { closedError, UnavailableError } from '../../support/errors.js'
import { limited } from '../../support/pending-work.js'
import { after } from '../../support/timers.js'
import { type Outages, reportOutages, SetupError } from '../servers.js'
import { OutageError, type StoreHost } from '../store.js'
import type { Send, Statement } from './commands.js'
import type { Driver } from './driver.js'
import { Watchdog, withoutData } from './outages.js'

const RECONNECT_AFTER = 200
const RETRY_SETUP_AFTER = 1000

/** The session's statements wait for no lock, so silence there means that Postgres is out of reach. */
const SESSION_TIMEOUT = 4000

/** These allow for a wait for a connection or a lock. */
const POOL_TIMEOUT = 30_000
const OPEN_TIMEOUT = 60_000

/** Postgres has rolled the statement back, so it is safe to send again. */
const DEADLOCK = '40P01'

/**
 * The server is read-only, as after a failover, or the schema or a table has been dropped. A new session finds the new
 * primary, or migrates again.
 */
const NEEDS_NEW_SESSION = ['25006', '3F000', '42P01']

export interface Session {
  client: Client
  /** The advisory lock that it holds. It has none, and hears no news, if it goes through a pooler. */
  lock: number | undefined
  /** Whether transactions begin as `read committed`, which our functions rely on. */
  readsCommitted: boolean
  /** Set if a new session may hear news where this one does not. */
  retryAfter?: number
}

/** Opens a connection that is closed again unless it becomes the session. */
export type Connect = (direct: boolean) => Promise<Client>

export class Connection {
  /** Unset while it is being opened. */
  session: Session | undefined
  readonly #driver: Driver
  readonly #openSession: (connect: Connect) => Promise<Session>
  readonly #outages: Outages
  readonly #watchdog = new Watchdog(() => this.#ping())
  #opening: Promise<void> | undefined
  /** Why calls are refused. */
  #fault: Error | undefined
  #hasBeenLost = false
  #pinging = false
  #closed = false
  #cancelTimer = (): void => {}

  constructor(driver: Driver, host: StoreHost, openSession: (connect: Connect) => Promise<Session>) {
    this.#driver = driver
    this.#openSession = openSession
    this.#outages = reportOutages('Postgres', host)
    this.#reopen()
  }

  /** Resolves once the schema is there. A call waits for a new session only until one has failed to open. */
  async ready(): Promise<Session> {
    while (this.#opening && !this.#fault && !this.#closed) await this.#opening
    if (this.session && !this.#closed) return this.session
    throw this.#explain(this.#fault)
  }

  readonly onPool: Send = async (statement) => {
    const session = this.session ?? (await this.ready())
    try {
      return await this.#watchdog.watch(POOL_TIMEOUT, async (call) => {
        const client = await borrow(this.#driver.pool)
        call.onAbort = () => end(client)
        let failure: Error | undefined
        try {
          return call.aborted ? null : await ask(client, session, statement)
        } catch (error) {
          failure = error as Error
          throw error
        } finally {
          client.off('error', ignore).release(failure)
        }
      })
    } catch (error) {
      if (Object(error).code === DEADLOCK) return this.onPool(statement)
      if (NEEDS_NEW_SESSION.includes(Object(error).code)) this.#lost(session, error, true)
      throw this.#explain(error)
    }
  }

  readonly onSession: Send = limited(1, async (statement: Statement) => {
    const session = await this.ready()
    const { client } = session
    hold(client, true)
    try {
      return await this.#watchdog.watch(SESSION_TIMEOUT, (call) => {
        call.onAbort = (reason) => this.#lost(session, reason, true)
        return ask(client, session, statement)
      })
    } catch (error) {
      if (NEEDS_NEW_SESSION.includes(Object(error).code)) this.#lost(session, error, true)
      throw this.#explain(error)
    } finally {
      hold(client, false)
    }
  })

  close(): void {
    this.#closed = true
    this.#cancelTimer()
    if (this.session) end(this.session.client)
    this.session = undefined
    this.#driver.close()
  }

  readonly #reopen = outsideRequests((): void => {
    this.#cancelTimer()
    this.#opening = this.#open().finally(() => {
      this.#opening = undefined
    })
  })

  async #open(): Promise<void> {
    const clients: Client[] = []
    const connect: Connect = async (direct) => {
      const client = this.#driver.newClient(direct)
      clients.push(client)
      await client.connect()
      return client
    }
    try {
      const session = await this.#watchdog.watch(OPEN_TIMEOUT, () => this.#openSession(connect))
      if (!this.#closed) this.#up(session)
    } catch (error) {
      this.#down(error, clients[0])
      const delay = error instanceof SetupError ? RETRY_SETUP_AFTER : RECONNECT_AFTER
      if (!this.#closed) this.#cancelTimer = after(delay, this.#reopen)
    }
    for (const client of clients) if (client !== this.session?.client) end(client)
  }

  #up(session: Session): void {
    const { client, retryAfter } = session
    this.session = session
    this.#fault = undefined
    hold(client, false)
    client.on('error', (error) => this.#lost(session, error))
    if (retryAfter) this.#cancelTimer = after(retryAfter, () => this.#lost(session, undefined))
    this.#outages.up(addressOf(client), this.#hasBeenLost)
  }

  #down(reason: unknown, client: Client | undefined): void {
    this.#fault = withoutData(reason)
    this.#watchdog.abortAll(this.#fault)
    if (!this.#closed) this.#outages.down(client && addressOf(client), this.#fault)
  }

  /** One broken connection is no outage yet, so calls wait for the next. */
  #lost(session: Session, reason: unknown, isOutage = false): void {
    if (this.session !== session) return
    this.session = undefined
    this.#hasBeenLost = true
    end(session.client)
    if (isOutage) this.#down(reason, session.client)
    this.#reopen()
  }

  /** A frozen server or a cut cable closes nothing. A call that is slow to be answered may be the only sign. */
  #ping(): void {
    if (this.#pinging || !this.session) return
    this.#pinging = true
    void this.onSession({ text: 'select null as answer', values: [] })
      .catch(() => {})
      .then(() => {
        this.#pinging = false
      })
  }

  #explain(error: unknown): Error {
    if (this.#closed) return closedError()
    const cause = this.#fault ?? withoutData(error)
    if (cause instanceof SetupError) return new OutageError(cause.message)
    const Kind = this.session ? UnavailableError : OutageError
    return new Kind('Postgres is out of reach, or refused a statement', { cause })
  }
}

const addressOf = ({ host, port }: Client): string => `${host}:${port}`

const ignore = (): void => {}

/**
 * The pool listens for a client's errors only while that is idle. One may come in the same packet as the end of the
 * handshake, before a promise could resolve, and would end the process. The client's next statement reports it.
 */
const borrow = (pool: Pool): Promise<PoolClient> =>
  new Promise((resolve, reject) => {
    pool.connect((error, client) => (client ? resolve(client.on('error', ignore)) : reject(error)))
  })

async function ask(
  client: Client | PoolClient,
  session: Session,
  { text, values }: Statement,
): Promise<string | null> {
  if (session.readsCommitted) return (await client.query(text, values)).rows[0].answer
  // Two statements share a transaction only if they come as one text, which can have no parameters.
  const literals = values.map((value) =>
    typeof value === 'string' ? `E'${value.replace(/['\\]/g, '$&$&')}'` : `E'\\\\x${value.toString('hex')}'`,
  )
  const both = `set transaction isolation level read committed; ${text.replace(/\$(\d)/g, (_, n) => literals[n - 1] ?? '')}`
  return Object(await client.query(both))[1].rows[0].answer
}

/** Only a call under way holds the process open. */
function hold(client: Client | PoolClient, holds: boolean): void {
  Object(client)[holds ? 'ref' : 'unref']?.()
}

function end(client: Client | PoolClient): void {
  client.end().catch(() => {})
  hold(client, false)
}
