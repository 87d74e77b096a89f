// What a queue or a Worker is waiting for. The dashboard's process may define no job, so the caps are the runners'.
import type { BlockedJob, CapInTheWay } from '../../views/dashboard/models.js'
import { type Cap, type Caps, Room } from '../engine/caps.js'
import type { Engine } from '../engine/engine.js'
import type { RunnerInfo } from '../engine/queries.js'
import type { WorkerRecord } from '../engine/record.js'

const capsOf = (runners: RunnerInfo[], name: string): Caps | undefined =>
  runners.findLast(({ caps }) => caps && Object.hasOwn(caps, name))?.caps?.[name]

function settingOf(caps: Caps, cap: Cap): CapInTheWay | undefined {
  if (cap === 'rate') return caps.rate && { cap, ...caps.rate }
  const limit = caps[cap]
  return limit === undefined ? undefined : { cap, limit }
}

/** Without a name, it covers every job. */
export async function blockedJobs(
  engine: Engine,
  runners: RunnerInfo[],
  only?: string,
): Promise<BlockedJob[]> {
  if (runners.every(({ caps }) => Object.keys(caps ?? {}).length === 0)) return []
  return [...(await engine.queries.blockedJobs())]
    .flatMap(([name, cap]) => {
      const setting = name === (only ?? name) && settingOf(capsOf(runners, name) ?? {}, cap)
      return setting ? [{ name, ...setting }] : []
    })
    .sort((a, b) => a.name.localeCompare(b.name))
}

export async function capHolding(
  engine: Engine,
  runners: RunnerInfo[],
  { id, name, scope, runAt }: WorkerRecord,
): Promise<CapInTheWay | undefined> {
  const caps = capsOf(runners, name)
  if (!caps || runAt > Date.now()) return undefined
  const cap = new Room(await engine.queries.places(name), caps, { id, scope, returning: false }).refusal(
    scope,
  )
  return cap && settingOf(caps, cap)
}
