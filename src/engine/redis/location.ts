// Where Redis is, from the `url` or `connection` option. No error quotes either, as they may hold a password.
import { once } from 'node:events'
import { isIP } from 'node:net'
import type { Cluster, Redis, RedisOptions } from 'ioredis'
import { after } from '../../support/timers.js'

export interface Place {
  url?: unknown
  connection?: unknown
}

export interface Endpoint {
  /** They may change, if they are the app's own. */
  options(): RedisOptions
  /** On a cluster, finds the primary that holds the app's keys. It is asked before each connection. */
  locate?(): Promise<{ host: string; port: number }>
}

const LOCATE_TIMEOUT = 5000

export function endpointOf({ url, connection }: Place, base: string): Endpoint {
  if (connection === undefined) {
    const options = parseUrl(url)
    return { options: () => options }
  }
  if (url !== undefined) throw new TypeError('redis(): give "url" or "connection", not both')
  const isClient = typeof Object(connection).defineCommand === 'function'
  const given: RedisOptions = isClient ? (connection as Redis).options : Object(connection)
  if (!isClient && (given !== connection || given.constructor !== Object || 'url' in given)) {
    throw new TypeError(
      'redis(): option "connection" must be ioredis options, or a Redis or Cluster from ioredis. A URL goes in "url".',
    )
  }
  const cluster = Object(connection).isCluster ? (connection as Cluster) : undefined
  const options = (): RedisOptions =>
    cluster ? (cluster.options.redisOptions ?? {}) : isClient ? (connection as Redis).options : given
  if (given.keyPrefix || options().keyPrefix) {
    throw new TypeError('redis(): BullMQ cannot work with the "keyPrefix" of ioredis. Use "prefix" instead.')
  }
  return { options, locate: cluster && locator(cluster, base) }
}

/** All of an app's keys are in one slot, so the engine talks to one node, as it would to a lone server. */
function locator(cluster: Cluster, base: string): Endpoint['locate'] {
  let slot: number | undefined
  async function locate(): Promise<{ host: string; port: number }> {
    if (cluster.status.startsWith('connect')) {
      await once(cluster, 'ready', { signal: AbortSignal.timeout(LOCATE_TIMEOUT) })
    }
    slot ??= Number(await cluster.cluster('KEYSLOT', base))
    await new Promise((resolve) => cluster.refreshSlotsCache(resolve))
    const [, host, port] = /^(.*):(\d+)$/.exec(cluster.slots[slot]?.[0] ?? '') ?? []
    if (!host) throw new Error(`No node of the cluster serves slot ${slot}`)
    return { host, port: Number(port) }
  }
  return () =>
    new Promise((resolve, reject) => {
      const cancel = after(LOCATE_TIMEOUT, () => reject(new Error('The cluster does not answer')))
      locate().then(resolve, reject).finally(cancel)
    })
}

function parseUrl(url: unknown): RedisOptions {
  const options = typeof url === 'string' ? readUrl(url) : undefined
  if (options) return options
  const fault = url === undefined || url === '' ? 'It is missing.' : 'Percent-encode the password, if any.'
  throw new TypeError(
    `redis(): option "url" must be redis://[user:password@]host[:port][/database][?family=0], or rediss:// for TLS. ${fault}`,
  )
}

function readUrl(text: string): RedisOptions | undefined {
  try {
    const { protocol, hostname, port, pathname, username, password, search, hash } = new URL(text)
    if (!/^rediss?:$/.test(protocol) || !hostname || !/^(\/\d*)?$/.test(pathname)) return
    if (!/^(\?family=[046])?$/.test(search) || hash) return
    const host = hostname.replace(/^\[|\]$/g, '')
    return {
      host,
      port: Number(port || 6379),
      db: Number(pathname.slice(1)),
      ...(search && { family: Number(search.at(-1)) }),
      username: decodeURIComponent(username) || undefined,
      password: decodeURIComponent(password) || undefined,
      // Hosted services route by the server name, which Node does not send unasked.
      tls: protocol === 'rediss:' ? { servername: isIP(host) ? undefined : host } : undefined,
    }
  } catch {
    return undefined
  }
}
