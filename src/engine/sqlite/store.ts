// The SQLite store: gives each operation to the part that answers it, inside a transaction.
import { resolve } from 'node:path'
import { closedError } from '../../support/errors.js'
import { after } from '../../support/timers.js'
import { type EngineFactory, engineOn } from '../engine.js'
import type { StoreHost } from '../store.js'
import { chunksOn } from './chunks.js'
import { claimer } from './claim.js'
import { type Connection, openConnection } from './connection.js'
import { countsOn } from './counts.js'
import { inserter } from './insert.js'
import { lister } from './list.js'
import { hasOtherTables, MEMORY, warnIfSharedUnsafely } from './location.js'
import { ChangePolling } from './notifications.js'
import { type ConnectedStore, reopening } from './outages.js'
import { placesOn } from './places.js'
import { queueOn } from './queue.js'
import { readsOn } from './reads.js'
import { removals } from './remove.js'
import { runnersOn } from './runners.js'
import { schedulesOn } from './schedules.js'
import { updatesOn } from './update.js'

/** An app may open its own connection, or make its tables, just after it has called `createWorkers()`. */
const RECHECK_SHARING_AFTER = 2000

export function sqlite(database: string): EngineFactory {
  const path = database === MEMORY ? database : resolve(database)
  return engineOn({
    openStore: (host) => reopening(path, host, () => open(path, host)),
    streamSize: 1024 ** 3,
    startsAtOnce: 1000,
  })
}

function open(path: string, host: StoreHost): ConnectedStore {
  const connection = openConnection(path, host)
  try {
    return storeOn(connection)
  } catch (error) {
    connection.client.close()
    throw error
  }
}

function storeOn(connection: Connection): ConnectedStore {
  const { client, files, tx, cache, host } = connection
  const reads = readsOn(connection)
  const counts = countsOn(connection)
  const chunks = chunksOn(connection)
  const queue = queueOn(connection)
  const schedules = schedulesOn(connection)
  const polling = new ChangePolling(connection, counts.jobsWithQueued)
  const places = placesOn(connection, polling)
  const tables = { reads, counts, chunks, places }
  const insert = inserter(connection, tables, schedules)
  const updates = updatesOn(connection, tables)
  const list = lister(connection, counts)
  const runners = runnersOn(connection, chunks)
  polling.start()

  const checkSharing = (): Promise<boolean> =>
    tx.read(() => warnIfSharedUnsafely(client, host.logger)).catch(() => false)
  const warned = checkSharing()
  const cancelRecheck = after(RECHECK_SHARING_AFTER, async () => (await warned) || checkSharing())

  function stop(reason: Error): void {
    polling.stop()
    cancelRecheck()
    tx.drain(reason)
    runners.close()
  }

  return {
    async get(id) {
      // Every wait for a Worker begins with a read of it.
      polling.speedUp()
      return (await cache.read(id, reads.byId)).latest
    },
    find: (key, family) =>
      family ? tx.sharedRead(() => reads.ofAnyVersion(key, family)) : cache.read(key, reads.byKey),
    step: (id, name) => tx.read(() => reads.step(id, name)),
    insert: (record, guards) => tx.write(() => insert(record, guards)),
    update: (change) => tx.write(() => updates.apply(change)),
    claim: claimer(connection, queue, places, updates),
    ...removals(connection, tables),

    putChunk: (chunk, owner) =>
      tx.write(() => {
        if (owner && !updates.current(owner.attempt, { token: owner.attempt.token })) return false
        if (owner && counts.isFull(owner.attempt.name, owner.storedSize)) return 'full'
        if (owner) chunks.append(owner.attempt, chunk, owner)
        else chunks.stage(chunk)
        return true
      }),
    readChunk: (id, offset) => tx.sharedRead(() => chunks.read(id, offset)),
    retainChunks: (id, duration) => tx.write(() => chunks.retain(id, duration)),
    unstageChunks: (id) => tx.write(() => chunks.unstage(id)),

    beat: runners.beat,
    evict: runners.evict,
    advanceTick: (tick) => tx.write(() => schedules.advance(tick)),
    async tidy({ schedules: ids, latest }) {
      await tx.write(() => {
        schedules.remove(ids)
        counts.forgetOld()
        places.forgetOld()
        if (latest) runners.forgetTime(latest)
      })
      await tx.read(() => runners.removeUnusedLocks())
    },

    revisions: (ids) => tx.read(() => reads.revisions(ids)),
    lastSteps: (id, limit) => tx.snapshot(() => reads.lastSteps(id, limit)),
    list: (query) => tx.snapshot(() => list(query)),
    async position({ id, name }) {
      if (await tx.read(() => queue.hasNewlyDue(name, Date.now())))
        await tx.write(() => queue.admit(name, Date.now()))
      return tx.snapshot(() => queue.position(id))
    },
    places: (name) => tx.sharedRead(() => places.of(name)),
    counts: () => tx.read(() => counts.all()),
    history: (query) => tx.read(() => counts.history(query)),
    runners: () => tx.read(() => runners.live()),
    nextTick: (id) => tx.read(() => schedules.nextTick(id)),
    schedules: () => tx.read(() => schedules.all()),

    async close() {
      stop(closedError())
      if (files) files.close(client)
      else client.close()
    },

    abandon(reason) {
      stop(reason)
      // The app's own connections would keep the deleted log, and SQLite would share it with a new one of ours.
      const isShared = hasOtherTables(client)
      files?.close(client)
      return !isShared
    },
  }
}
