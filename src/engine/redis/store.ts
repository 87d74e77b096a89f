// The Redis store: opens its connections, and gives each operation to the part that answers it.
import { type EngineFactory, engineOn } from '../engine.js'
import { reportOutages } from '../servers.js'
import type { Store, StoreHost } from '../store.js'
import { chunksIn } from './chunks.js'
import { claimer } from './claim.js'
import type { Database } from './commands.js'
import { Connection } from './connection.js'
import { counts, history } from './counts.js'
import { loadPeers, type Peers } from './driver.js'
import { inserter } from './insert.js'
import { position } from './lines.js'
import { list } from './list.js'
import { Liveness } from './liveness.js'
import { type Endpoint, endpointOf, type Place } from './location.js'
import { indexOldScopes } from './migrations.js'
import { PubSub } from './notifications.js'
import { places } from './places.js'
import { Queues } from './queue.js'
import { cachedFind } from './read-cache.js'
import { Reads } from './reads.js'
import { removals } from './remove.js'
import { beat, evict, forgetTime, liveRunners } from './runners.js'
import { Schedules } from './schedules.js'
import { updater } from './update.js'

export function redisEngine(place: Place, prefix: string): EngineFactory {
  const base = `{${prefix}}:`
  const endpoint = endpointOf(place, base)
  const peers = loadPeers()
  return engineOn({
    openStore: (host) => open(peers, endpoint, base, host),
    streamSize: 128 * 1024 ** 2,
    startsAtOnce: 200,
  })
}

function open(peers: Peers, endpoint: Endpoint, base: string, host: StoreHost): Store {
  const outages = reportOutages('Redis', host)
  let policy = 'noeviction'
  const liveness = new Liveness()
  const connection: Connection = new Connection(peers, endpoint, {
    up() {
      outages.up(connection.address)
      void warnOfEviction()
    },
    down(reason) {
      liveness.connectionLost()
      outages.down(connection.address, reason)
    },
    moved: () => pubSub.reconnect(),
  })
  const database: Database = { peers, connection, base, host }
  const pubSub = new PubSub(database, endpoint)
  const reads = new Reads(database)
  const queues = new Queues(database, (name) => pubSub.announce(name))
  const schedules = new Schedules(database)
  const { remove, sweep } = removals(database, queues)
  // Others can see that this process has died only if its first heartbeat found it listening.
  const firstSubscription = pubSub.subscribed()

  async function warnOfEviction(): Promise<void> {
    // Hosted services tend to forbid CONFIG GET, and a few forbid this too.
    const info = await connection.call(() => connection.client.info('memory')).catch(() => '')
    const former = policy
    policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? former
    if (policy === former || !policy.startsWith('allkeys')) return
    const message = 'Redis may evict Workers when it is full. Set maxmemory-policy to noeviction.'
    host.logger.warn({ redis: connection.address, policy }, message)
  }

  const store: Store = {
    get: reads.get,
    find: cachedFind(database, reads),
    step: (id, name) => reads.step(id, name),
    insert: inserter(database, reads, queues),
    update: updater(database, queues),
    remove,
    claim: claimer(database, reads, queues),
    ...chunksIn(database),

    async beat(self) {
      await firstSubscription
      const { emptyJobs, ...pulse } = await beat(database, liveness, self)
      const mayHaveGarbage = queues.noteHeartbeat(emptyJobs, pulse.latest) || pulse.mayHaveGarbage
      return { ...pulse, mayHaveGarbage, idle: pulse.idle && pubSub.listening }
    },
    evict: ({ id, stamp }) => evict(database, id, stamp),
    advanceTick: (tick) => schedules.advance(tick),
    sweep: (now) => queues.sweep().then(() => sweep(now)),
    async tidy({ schedules: ids, latest }) {
      for (const id of ids) await schedules.remove(id)
      if (latest) await forgetTime(database, [latest])
      // Version 0.1.0 left these.
      await connection.call(() => connection.client.unlink(`${base}unsure`, `${base}leases`))
    },

    revisions: (ids) => reads.revisions(ids),
    lastSteps: (id, limit) => reads.lastSteps(id, limit),
    async list(query) {
      if (query.scope) await indexOldScopes(database, store)
      return list(database, reads, query)
    },
    position: (record) => position(database, record),
    places: (name) => places(database, name),
    counts: () => counts(database),
    history: (query) => history(database, query),
    runners: () => liveRunners(database),
    nextTick: (id) => schedules.nextTick(id),
    schedules: () => schedules.all(),

    async close() {
      await Promise.all([queues.close(), schedules.close()])
      pubSub.close()
      connection.close()
    },
  }
  return store
}
