import { type Logger, throttledWarn } from '../../support/logger.js'
import type { Connection } from './connection.js'

/** The log names the server, and never the URL, which may hold a password. */
function addressOf({ client: { options } }: Connection): { redis: string } {
  return { redis: (options.sentinels ? options.name : options.path) ?? `${options.host}:${options.port}` }
}

/** Tells the log how Redis is. */
export class OutageLog {
  readonly #logger: Logger
  readonly #warn: Logger['warn']
  isDown = false
  #policy = 'noeviction'

  constructor(logger: Logger) {
    this.#logger = logger
    this.#warn = throttledWarn(logger)
  }

  down(connection: Connection, err: Error): void {
    this.isDown = true
    this.#warn({ ...addressOf(connection), err }, 'Redis is out of reach, and will be tried again')
  }

  async up(connection: Connection): Promise<void> {
    if (this.isDown) this.#logger.info(addressOf(connection), 'Redis is back')
    this.isDown = false
    // Hosted services tend to forbid CONFIG GET, and a few forbid this too.
    const info = await connection.call(() => connection.client.info('memory')).catch(() => '')
    const policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? this.#policy
    if (policy !== this.#policy && policy.startsWith('allkeys')) {
      this.#logger.warn(
        { ...addressOf(connection), policy },
        'Redis may evict Workers when it is full. Set maxmemory-policy to noeviction.',
      )
    }
    this.#policy = policy
  }
}
