import { postgres } from 'hono-worker/postgres'
import { redis } from 'hono-worker/redis'
import { sqlite } from '../../dist/src/engine/sqlite/store.js'

const { place, lease } = JSON.parse(process.argv[2])
const ignore = () => {}

const factory = place.schema ? postgres(place) : place.url ? redis(place) : sqlite(place.database)
const engine = factory.open({
  logger: { info: ignore, warn: ignore, error: ignore },
  lease,
  describe: () => ({ jobs: ['job'], concurrency: 1 }),
  stateChanged: ignore,
  recordChanged: ignore,
  workAvailable: ignore,
  watching: () => true,
})

const parts = [engine, engine.records, engine.transitions, engine.queries]

process.on('message', async ({ method, args }) => {
  const part = parts.find((one) => typeof one[method] === 'function')
  process.send({ value: await part[method](...args) })
})
