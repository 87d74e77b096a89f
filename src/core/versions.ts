// Which runs of other versions count for a defined job. A result or a failure belongs to the version that made it, and is
// stored under that version's key. Any other run is every version's, and is found through the family.

import { isFinished, type LatestRuns, type WorkerRecord } from '../engine/record.js'
import type { Schedule } from '../engine/schedules.js'
import { familyFor, keyUnder, stampOf, type WorkerIdentity } from '../jobs/definition.js'
import { isCurrent, staleResult } from '../jobs/freshness.js'
import { NOTHING } from '../jobs/serialize.js'
import type { Services } from './services.js'

const NO_RESULT = Buffer.from(NOTHING)

const isFreshResult = (record: WorkerRecord | undefined): boolean =>
  record?.state === 'succeeded' && isCurrent(record, Date.now())

const wasTakenOver = ({ extras }: WorkerRecord): boolean =>
  (extras.startedBy ?? extras.version) !== extras.version

export class Versions {
  readonly #services: Services

  constructor(services: Services) {
    this.#services = services
  }

  /** `own` are the runs under the identity's key. It gives a promise only if they do not settle the matter. */
  runsFor(identity: WorkerIdentity, own: LatestRuns): LatestRuns | Promise<LatestRuns> {
    const { latest, lastSuccess } = own
    if (stampOf(identity.definition) === undefined || isFreshResult(latest)) return own
    if (latest && wasTakenOver(latest) && isFreshResult(lastSuccess))
      return { latest: lastSuccess, lastSuccess }
    return latest && !isFinished(latest) ? own : this.#withOtherVersions(identity, own)
  }

  /**
   * After a deploy, an `every` schedule makes its page ready again. An action, which returns nothing, is not repeated.
   * The function that this gives says whether that is settled. Another version may take the run, and then a second
   * one waits until no such runner is left.
   */
  pageMaker(identity: WorkerIdentity, schedule: Schedule): () => Promise<boolean> {
    const { records, transitions } = this.#services.engine
    let hasTried = false
    return async () => {
      if (!('every' in schedule.timing)) return true
      const own = await this.runsFor(identity, await records.find(identity.key))
      if (own.lastSuccess || (own.latest && isFinished(own.latest))) return true
      const { latest, lastSuccess } = await this.#ofAnyVersion(identity)
      if (latest && !isFinished(latest)) return latest.attempt === 0 && latest.runAt > Date.now()
      if (!lastSuccess?.result || NO_RESULT.equals(lastSuccess.result) || lastSuccess.key === identity.key)
        return true
      const isOther = (version: string): boolean => version !== identity.definition.settings.version
      if (hasTried && (await this.#liveVersions(identity)).some(isOther)) return false
      hasTried = true
      return 'refused' in (await transitions.start({ ...(await schedule.request()), replace: latest?.id }))
    }
  }

  /** The versions of the live runners that have the job. Those of 0.2.0 take nothing over, and are left out. */
  async #liveVersions({ definition: { name } }: WorkerIdentity): Promise<string[]> {
    return (await this.#services.engine.queries.runners()).flatMap(({ jobs, versions }) =>
      versions && jobs.includes(name) ? [Object.hasOwn(versions, name) ? String(versions[name]) : ''] : [],
    )
  }

  #ofAnyVersion(identity: WorkerIdentity): Promise<LatestRuns> {
    return this.#services.engine.records.find(identity.key, familyFor(identity) ?? identity.key)
  }

  async #withOtherVersions(identity: WorkerIdentity, own: LatestRuns): Promise<LatestRuns> {
    const { latest } = await this.#ofAnyVersion(identity)
    if (!latest || latest.id === own.latest?.id) return own
    // It was started, or taken over, between the two reads.
    if (latest.key === identity.key) return this.#services.engine.records.find(identity.key)
    const borrowed = await this.#borrowable(identity, latest)
    const fresh = borrowed.find((runs) => isFreshResult(runs.latest))
    if (fresh) return fresh

    const now = Date.now()
    const all = [own, ...borrowed]
    const stale = all.find((runs) => staleResult(runs, now)) ?? own
    if (!isFinished(latest) || latest.state === 'cancelled') return { latest, lastSuccess: stale.lastSuccess }
    const failure = all.find((runs) => runs.latest && isCurrent(runs.latest, now))
    return { latest: (failure ?? stale).latest, lastSuccess: stale.lastSuccess }
  }

  /**
   * A process that runs no jobs would never get a result of its own version while no runner has that version.
   * Until one has, it takes those of the live runners, and those of the runs that its version started.
   */
  async #borrowable(identity: WorkerIdentity, newest: WorkerRecord): Promise<LatestRuns[]> {
    const { engine, runner } = this.#services
    const { settings } = identity.definition
    if (runner.runsDefinedJobs) return []
    const live = await this.#liveVersions(identity)
    if (live.includes(settings.version)) return []
    const keys = new Set(live.map((version) => keyUnder(version, identity)))
    if (newest.extras.startedBy === settings.version) keys.add(newest.key)
    return Promise.all([...keys].map((key) => engine.records.find(key)))
  }
}
