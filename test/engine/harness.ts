import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { redis } from 'hono-worker/redis'
import { onTestFinished } from 'vitest'
import { sqlite } from '../../src/engine/sqlite/store.js'
import { postgresOnTestClock, postgresPlace } from '../support/postgres.js'
import { redisPlace } from '../support/redis.js'
import { recordingLogger, tempFolder } from '../support/workers.js'

export const MINUTE = 60_000
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

/** Where an empty store of the engine under test is, as plain data. */
export const newPlace = () =>
  redisPlace() ?? postgresPlace() ?? { database: join(tempFolder(), 'workers.db') }

const factoryFor = (place) =>
  place.schema ? postgresOnTestClock(place) : place.url ? redis(place) : sqlite(place.database)

/** A store with no engine above it. */
export function openStore(place = newPlace(), runner = 'me', news = {}) {
  const ignore = () => {}
  const deaf = { watching: () => true, recordChanged: ignore, workAvailable: ignore, reconnected: ignore }
  const host = { logger: recordingLogger(), runner, lease: 30_000, ...deaf, ...news }
  const store = factoryFor(place).openStore(host)
  onTestFinished(store.close)
  return store
}

const methodsOf = (object) =>
  Object.fromEntries(
    Object.getOwnPropertyNames(Object.getPrototypeOf(object)).map((name) => [
      name,
      object[name].bind(object),
    ]),
  )

/** Opens an engine as one process would. `heard` is what it told its host. */
export function openEngine(place = newPlace(), { lease, jobs = [] } = {}) {
  const heard = { stateChanged: [], recordChanged: [], workAvailable: [] }
  const logger = recordingLogger()
  const engine = factoryFor(place).open({
    logger,
    lease,
    describe: () => ({ jobs, concurrency: 3 }),
    stateChanged: (record) => heard.stateChanged.push(record),
    recordChanged: (id) => heard.recordChanged.push(id),
    workAvailable: (name) => heard.workAvailable.push(name),
    watching: () => true,
  })
  let closed
  const close = () => {
    closed ??= engine.close()
    return closed
  }
  onTestFinished(close)
  return {
    ...engine.records,
    ...methodsOf(engine.transitions),
    ...engine.queries,
    chunks: engine.chunks,
    schedule: (schedule) => engine.schedule(schedule),
    close,
    heard,
    log: logger.lines,
  }
}

export function twoEngines(options) {
  const place = newPlace()
  return [openEngine(place, options), openEngine(place, options)]
}

/** An engine in a child process, which can be killed or frozen. */
export function engineProcess(place, lease) {
  const child = fork(new URL('engine-process.js', import.meta.url), [JSON.stringify({ place, lease })], {
    serialization: 'advanced',
  })
  const exited = once(child, 'exit')
  const kill = () => child.kill('SIGKILL') && exited
  onTestFinished(kill)
  return {
    kill,
    exited,
    signal: (name) => child.kill(name),
    /** Leaves the process with nothing but its engine to keep it alive. */
    letGo: () => child.disconnect(),
    async call(method, ...args) {
      child.send({ method, args })
      return (await once(child, 'message'))[0].value
    },
  }
}

const NO_LIMITS = { maxActivePerScope: Infinity, queued: Infinity, stored: Infinity, storedSize: Infinity }

/** A `StartRequest`. Anything but `delay`, `replace` and `limits` goes into the newWorker. */
export function request(key, { delay, replace, limits, ...newWorker } = {}) {
  const durations = { ttl: HOUR, staleFor: 0, failureTtl: MINUTE, linger: 5 * MINUTE }
  return {
    newWorker: {
      name: 'job',
      kind: 'defined',
      key,
      scope: '',
      input: '[1]',
      undelivered: false,
      tags: [],
      trace: null,
      family: null,
      extras: {},
      ...durations,
      ...newWorker,
    },
    delay,
    replace,
    limits: { ...NO_LIMITS, ...limits },
  }
}

export const start = async (engine, key, options) => (await engine.start(request(key, options))).record

/** Starts a Worker and claims it. No other may be due. */
export async function begin(engine, key, options) {
  const { id, name, kind } = await start(engine, key, options)
  return kind === 'wrapped' ? engine.claimWrapped(id) : (await engine.claim(name, 1, true))[0]
}

export const ERROR = { name: 'Error', message: 'It broke' }
export const success = (text = 'done') => ({ type: 'succeeded', result: Buffer.from(text) })
export const FAILURE = { type: 'failed', error: ERROR }

/** Takes a Worker from its start to an outcome, and gives it as it then is. */
export async function run(engine, key, { outcome = success(), ...options } = {}) {
  const attempt = await begin(engine, key, options)
  await engine.saveOutcome(attempt, outcome)
  return engine.get(attempt.id)
}

export const ids = (records) => records.map((record) => record.id)

/** A record without what an engine adds for its own use. */
export const plain = ({ seq, firstRun, ...record }) => record
