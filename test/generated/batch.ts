// Plays many scenarios side by side, each on storage of its own, and then checks that they have left nothing.
import { setTimeout as delay } from 'node:timers/promises'
import { postgresPlace } from '../support/postgres.js'
import { redisPlace } from '../support/redis.js'
import { storage } from '../support/workers.js'
import { CrowdPlay } from './crowd/play.js'
import { Host } from './host.js'
import { leftoversIn } from './leftovers.js'
import { Play } from './play.js'

const HOUR = 3_600_000

/**
 * Each look comes after another skip of the clock, and storage is swept every second. A server keeps a large value
 * for 12 s after a slow reader last asked for it, on its own clock, which does not skip.
 */
const LOOKS = 200
const LOOK_EVERY = 100

/** The scenarios are all programs or all crowds. Gives the faults of each, and last those of the process. */
export async function playBatch(scenarios, { checksStorage = true } = {}) {
  const places = scenarios.map(() => redisPlace() || postgresPlace() || storage())
  const host = new Host(scenarios.length, Boolean(places[0].prefix))
  const Kind = scenarios[0].crowd ? CrowdPlay : Play
  const plays = scenarios.map((scenario, number) => new Kind(host, number, scenario, places[number]))
  await Promise.all(plays.map((play) => play.run().finally(() => host.scenarioEnded())))
  await Kind.endTogether?.(host, plays)
  const completed = plays.filter((play) => !play.hasLeftTheScript)
  if (checksStorage && completed.length > 0) await checkStorage(host, completed)
  await host.end()
  return [...plays.map((play) => play.faults), host.faults]
}

async function checkStorage(host, plays) {
  const leftovers = leftoversIn(plays.map((play) => play.place))
  await host.skipTime(48 * HOUR)
  await Promise.all(plays.map((play) => play.call({ type: 'open', place: play.place, runs: false })))
  // A process that is open is listed among the runners.
  const isClean = (names) => names.every((name) => name.endsWith('runners'))
  for (let looks = 0; looks < LOOKS && !(await leftovers()).every(isClean); looks++) {
    await host.skipTime(HOUR)
    await delay(LOOK_EVERY)
  }
  await Promise.all(plays.map((play) => play.call({ type: 'close' })))
  for (const [number, names] of (await leftovers()).entries()) {
    if (names.length > 0) plays[number].report('something is left in storage', names.join(', '))
  }
}
