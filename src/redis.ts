import type { Cluster, RedisOptions as IORedisOptions, Redis } from 'ioredis'
import { redisEngine } from './engine/redis/store.js'
import { checkOptions, object, rule } from './support/check-options.js'
import type { Engine } from './workers.js'

export interface RedisOptions {
  /** `redis://[user:password@]host[:port][/database][?family=0]`, or `rediss://` for TLS. */
  url: string
  /** Apps with different prefixes share nothing. Every key starts with `{prefix}:`. Default: `hono-worker`. */
  prefix?: string
}

interface RedisConnectionOptions extends Omit<RedisOptions, 'url'> {
  /**
   * In place of `url`: ioredis options, or the app's own `Redis` or `Cluster`. The engine opens its two
   * connections with those settings, and never closes the app's client.
   */
  connection: IORedisOptions | Redis | Cluster
  url?: undefined
}

// A failed rule quotes the value, which may hold a password, so redis/location.ts checks these options.
const checkedLater = rule('anything', () => true)

const RULES = {
  url: checkedLater,
  connection: checkedLater,
  prefix: rule(
    '1 to 100 letters, digits and _ . : -',
    (value) => typeof value === 'string' && /^[\w.:-]{1,100}$/.test(value),
  ),
}

/**
 * The engine for several machines: Workers live in Redis, and BullMQ queues them.
 * It needs the packages `bullmq` and `ioredis`.
 *
 * @example
 * const workers = createWorkers({ engine: redis({ url: 'redis://cache.internal:6379' }) })
 */
export function redis(options: RedisOptions | RedisConnectionOptions): Engine {
  if (!object.accepts(options) || options instanceof URL) {
    throw new TypeError('redis(): options must be an object, as in redis({ url })')
  }
  const { prefix = 'hono-worker', ...place } = checkOptions('redis()', options, RULES)
  return redisEngine(place, prefix)
}
