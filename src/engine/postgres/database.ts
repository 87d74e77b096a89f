// What every operation needs: a way to send statements, and one to tell other processes.
import { TransientStorage } from '../../support/async-context.js'
import type { StoreHost } from '../store.js'
import { Commands } from './commands.js'
import { type Connect, Connection, type Session } from './connection.js'
import type { Driver } from './driver.js'
import { takeLock } from './liveness.js'
import { prepareSchema } from './migrations.js'
import { News } from './notifications.js'
import { senderThrough } from './transactions.js'

const RETRY_DIRECT_URL_AFTER = 60_000

export interface Settings {
  schema: string
  migrate: boolean
}

export class Database {
  readonly host: StoreHost
  readonly connection: Connection
  readonly pool: Commands
  readonly session: Commands
  readonly news: News
  readonly #settings: Settings
  readonly #transactions = new TransientStorage<{ commands: Commands | undefined }>()

  constructor(driver: Driver, settings: Settings, host: StoreHost) {
    this.host = host
    this.#settings = settings
    this.connection = new Connection(driver, host, (connect) => this.#openSession(connect, driver))
    this.pool = new Commands(settings.schema, this.connection.onPool)
    this.session = new Commands(settings.schema, this.connection.onSession)
    this.news = new News(host, settings.schema, this.session)
  }

  /** The app's transaction, if the caller is a start that joins one. */
  get tx(): Commands | undefined {
    return this.#transactions.getStore()?.commands
  }

  get txOrPool(): Commands {
    return this.tx ?? this.pool
  }

  readonly within = async <T>(tx: unknown, work: () => Promise<T>): Promise<T> => {
    const joined = {
      commands: new Commands(this.#settings.schema, senderThrough(tx)) as Commands | undefined,
    }
    // A missing table would be an error in the app's transaction, and end it.
    const ready = this.connection.session ?? this.connection.ready()
    try {
      if (ready instanceof Promise) await ready
      return await this.#transactions.during(joined, work)
    } finally {
      // A timer that was set meanwhile keeps this context.
      joined.commands = undefined
    }
  }

  async #openSession(connect: Connect, { hasDirectUrl }: Driver): Promise<Session> {
    const client = await connect(false)
    const { rows } = await client.query(
      "select pg_backend_pid()::text as pid, current_setting('default_transaction_isolation') as isolation",
    )
    const readsCommitted = rows[0].isolation === 'read committed'
    await prepareSchema(client, this.#settings.schema, this.#settings.migrate)
    // A pooler greets its clients with a pid of its own making.
    const isDirect = !hasDirectUrl && rows[0].pid === String(Object(client).processID)
    try {
      const listener = isDirect ? client : await connect(true)
      if (await this.news.listen(listener, isDirect ? undefined : client))
        return { client: listener, lock: await takeLock(listener), readsCommitted }
      this.news.cannotListen()
    } catch (error) {
      // This throws if it is Postgres that has gone.
      await client.query('select')
      this.news.cannotListen(error)
    }
    return {
      client,
      lock: undefined,
      readsCommitted,
      retryAfter: hasDirectUrl ? RETRY_DIRECT_URL_AFTER : undefined,
    }
  }
}
