import { Cron } from 'croner'
import { NEVER, type NewWorker } from '../engine/record.js'
import type { Schedule } from '../engine/schedules.js'
import { checkOptions, finiteDuration, text } from '../support/check-options.js'
import { newWorkerFor, startLimits, storable, type WorkerIdentity } from './definition.js'
import { digest } from './identity.js'
import { decode } from './serialize.js'
import { encodeMeta } from './tags-and-meta.js'
import type { Timing } from './types.js'

const RULES = { cron: text, timezone: text, every: finiteDuration(100) }

/** If the next run is late or fails, visitors get the previous result for at least this long. */
const SHORTEST_STALE_PERIOD = 60 * 60_000

const NO_FILES =
  'schedule(): the input cannot hold a File or a Blob. Give the job a path or a URL to read instead.'

export function scheduleOf(identity: WorkerIdentity | Promise<WorkerIdentity>, options: Timing): Schedule {
  if (identity instanceof Promise) {
    identity.catch(() => {})
    throw new TypeError(NO_FILES)
  }
  const { definition, key } = identity
  const where = `schedule() of job "${definition.name}"`
  const { cron, timezone, every } = checkOptions<{ cron?: string; timezone?: string; every?: number }>(
    where,
    options,
    RULES,
  )
  if ((cron === undefined) === (every === undefined) || (timezone && !cron)) {
    throw new TypeError(`${where}: give either "cron", with or without "timezone", or "every"`)
  }
  const timing = cron ? { cron, timezone } : { every: Math.ceil(every as number) }
  const next =
    'every' in timing ? (time: number) => time + (timing.every as number) : cronClock(where, timing)
  const files: Blob[] = []
  const newWorker = newWorkerFor(identity, files)
  if (files.length > 0) throw new TypeError(NO_FILES)

  function lifetimes(): Pick<NewWorker, 'ttl' | 'staleFor' | 'undelivered'> {
    const now = Date.now()
    const tick = next(now)
    const period = storable(next(tick) - tick)
    const ttl = Math.max(newWorker.ttl, storable(tick - now))
    return { ttl, staleFor: Math.max(newWorker.staleFor, period, SHORTEST_STALE_PERIOD), undelivered: false }
  }
  definition.scheduled ??= new Map()
  definition.scheduled.set(key, lifetimes)

  const idUnder = (one: string): string => digest(`${one} ${JSON.stringify(timing)}`)

  return {
    id: idUnder(newWorker.family ?? key),
    formerId: newWorker.family ? idUnder(key) : undefined,
    name: definition.name,
    input: newWorker.input,
    timing: timing as Schedule['timing'],
    next,
    // Schedules that share a scope and a tick must not refuse each other.
    async request() {
      const meta = encodeMeta(await definition.metaOf?.(decode(newWorker.input)), definition.name)
      return {
        newWorker: { ...newWorker, ...lifetimes(), extras: { ...newWorker.extras, meta, scheduled: true } },
        background: true,
        replace: true,
        limits: { ...startLimits(definition), maxActivePerScope: Infinity },
      }
    },
  }
}

function cronClock(where: string, { cron, timezone }: { cron: string; timezone?: string }): Schedule['next'] {
  try {
    if (timezone) new Intl.DateTimeFormat('en', { timeZone: timezone })
    const pattern = new Cron(cron, { timezone })
    if (!pattern.nextRun()) throw new Error('it never comes round')
    return (time) => (time < NEVER && pattern.nextRun(new Date(time))?.getTime()) || NEVER
  } catch (cause) {
    throw new TypeError(`${where}: cannot follow "${cron}": ${(cause as Error).message}`, { cause })
  }
}
