import { Cron } from 'croner'
import type { Schedule } from '../engine/engine.js'
import { type Draft, NEVER } from '../engine/record.js'
import { checkOptions, finiteDuration, text } from '../support/options.js'
import { draftOf, startLimits, storable, type Target } from './definition.js'
import { digest } from './identity.js'
import type { Timing } from './types.js'

const RULES = { cron: text, timezone: text, every: finiteDuration(100) }

/** A scheduled page outlasts this much downtime or failure, at least. */
const LEAST_COVER = 60 * 60_000

export function scheduleOf(target: Target, options: Timing): Schedule {
  const { definition, key } = target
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
  const draft = draftOf(target)

  function lifetimes(): Pick<Draft, 'ttl' | 'staleFor' | 'owed'> {
    const now = Date.now()
    const tick = next(now)
    const period = storable(next(tick) - tick)
    const ttl = Math.max(draft.ttl, storable(tick - now))
    return { ttl, staleFor: Math.max(draft.staleFor, period, LEAST_COVER), owed: false }
  }
  definition.scheduled ??= new Map()
  definition.scheduled.set(key, lifetimes)

  return {
    id: digest(`${key} ${JSON.stringify(timing)}`),
    name: definition.name,
    input: draft.input,
    timing: timing as Schedule['timing'],
    next,
    // Schedules that share a scope and a tick must not refuse each other.
    request: () => ({
      draft: { ...draft, ...lifetimes() },
      replace: true,
      limits: { ...startLimits(definition), maxActivePerScope: Infinity },
    }),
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
