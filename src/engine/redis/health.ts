import { type Logger, sparingWarn } from '../../support/logger.js'
import type { Address } from './address.js'
import type { Link } from './link.js'

/** Tells the log how Redis is. It names the host and port, and never the URL. */
export class Health {
  readonly #logger: Logger
  readonly #warn: Logger['warn']
  readonly #where: object
  #down = false
  #policy = 'noeviction'

  constructor(logger: Logger, { host, port }: Address) {
    this.#logger = logger
    this.#warn = sparingWarn(logger)
    this.#where = { redis: `${host}:${port}` }
  }

  down(err: Error): void {
    this.#down = true
    this.#warn({ ...this.#where, err }, 'Redis is out of reach, and will be tried again')
  }

  async up(link: Link): Promise<void> {
    if (this.#down) this.#logger.info(this.#where, 'Redis is back')
    this.#down = false
    // Hosted services tend to forbid CONFIG GET, and a few forbid this too.
    const info = await link.call(() => link.client.info('memory')).catch(() => '')
    const policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? this.#policy
    if (policy !== this.#policy && policy !== 'noeviction') {
      this.#logger.warn(
        { ...this.#where, policy },
        'Redis may evict Workers when it is full. Set maxmemory-policy to noeviction.',
      )
    }
    this.#policy = policy
  }
}
