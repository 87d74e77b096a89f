// The Postgres store: gives each operation to the part that answers it. The writes are functions in drizzle/postgres/.
import { type EngineFactory, engineOn } from '../engine.js'
import type { Store } from '../store.js'
import { chunksIn } from './chunks.js'
import { counts, history, places } from './counts.js'
import { Database, type Settings } from './database.js'
import { driverFor, type Place } from './driver.js'
import { inserter } from './insert.js'
import { list } from './list.js'
import { reads } from './reads.js'
import { removals } from './remove.js'
import { runnersIn } from './runners.js'
import { schedulesIn } from './schedules.js'
import { writes } from './update.js'

export function postgresEngine(place: Place, settings: Settings): EngineFactory {
  const openDriver = driverFor(place)
  return engineOn({
    openStore: (host) => storeOn(new Database(openDriver(), settings, host)),
    streamSize: 1024 ** 3,
    startsAtOnce: 1000,
  })
}

function storeOn(database: Database): Store {
  const { pool, news, connection } = database
  return {
    ...reads(database),
    insert: inserter(database),
    ...writes(database),
    ...removals(database),
    ...chunksIn(database),
    ...runnersIn(database),
    ...schedulesIn(pool),
    within: database.within,

    list: (query) => list(pool, query),
    position: ({ id }) => pool.call('queue_position', { id, now: Date.now() }),
    places: (name) => places(database.txOrPool, name),
    counts: () => counts(pool),
    history: (query) => history(pool, query),

    async close() {
      await news.close()
      connection.close()
    },
  }
}
