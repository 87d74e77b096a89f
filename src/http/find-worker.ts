// Finds the stored run that a request is about. A request only ever reaches its own job and scope.
import { familyOf, isFinished, type WorkerRecord } from '../engine/record.js'
import { familyFor, type WorkerIdentity } from '../jobs/definition.js'
import { isCurrent, staleResult } from '../jobs/freshness.js'
import { isPassive } from './client-type.js'
import { baseKeyOf, isOwnVariant } from './handler/vary.js'
import type { JobRequest } from './job-request.js'
import { readResultCookies } from './read-command.js'

/** A route with an `id` option names a Worker that exists. Any other says what to start one with. */
export type WantedWorker = WorkerIdentity | { key: string; existing: WorkerRecord }

/** Gives nothing if the route's `id` names no Worker of this job and scope. */
export async function findNamed(
  request: JobRequest,
  { id, scope }: { id: unknown; scope: string },
): Promise<WantedWorker | undefined> {
  const existing = await findById(request, id)
  return existing?.scope === scope ? { key: existing.key, existing } : undefined
}

/** The Worker with this id, if it belongs to the route's job. It may be another scope's. */
export async function findById({ route }: JobRequest, id: unknown): Promise<WorkerRecord | undefined> {
  const { core, definition } = route
  const record = id && typeof id === 'string' ? await core.actions.get(id) : undefined
  return record?.name === definition.name && record.kind === definition.kind ? record : undefined
}

/**
 * An id reaches only a run that the URL leads to anyway, so it gets round none of the app's checks on the URL.
 * A key is a digest of the scope too. A defined job's run may be any version's. A submission's URL leads to one run only.
 */
export function isRunOf(wanted: WantedWorker, record: WorkerRecord): boolean {
  if ('existing' in wanted && wanted.existing.extras.submission) return record.id === wanted.existing.id
  const family = 'existing' in wanted ? familyOf(wanted.existing) : (familyFor(wanted) ?? wanted.key)
  return baseKeyOf(record.key) === baseKeyOf(wanted.key) || familyOf(record) === family
}

/** The run went back to the queue while this request waited, and cannot be run with this one. */
export const lostItsRequest = (request: JobRequest, record: WorkerRecord): boolean =>
  record.state === 'queued' && record.runner === null && !isOwnVariant(request, record)

/** Whether the run waits for a request to run with, which no live process has, and this one cannot be. */
export async function isStranded(request: JobRequest, record: WorkerRecord): Promise<boolean> {
  if (record.state !== 'queued' || isOwnVariant(request, record)) return false
  if (record.runner === null) return true
  return !(await request.route.core.engine.queries.runners()).some(({ id }) => id === record.runner)
}

/** The run that a reloading tab waited for. The cookies of other tabs come along, and are for other keys. */
export async function findReloaded(
  request: JobRequest,
  wanted: WantedWorker,
): Promise<WorkerRecord | undefined> {
  for (const ids of readResultCookies(request.c)) {
    const record = await findById(request, ids[request.chainIndex])
    if (!record || !isRunOf(wanted, record)) continue
    // The page's other requests have the cookie too, and must not get the variant that the tab waited for.
    if (record.kind === 'wrapped' && record.key !== wanted.key && request.client !== 'browser') continue
    request.reloadedIds = ids
    return record
  }
  return undefined
}

/**
 * The run for a visitor who follows none in particular, or else what to start one with.
 * If the run is a stale result, its refresh is begun.
 */
export async function findCurrent(
  request: JobRequest,
  wanted: WantedWorker,
): Promise<WorkerRecord | WorkerIdentity | undefined> {
  const { engine, actions } = request.route.core
  if ('existing' in wanted) {
    const { existing } = wanted
    const mayBeRetried = isFinished(existing) && existing.state !== 'succeeded' && !existing.extras.submission
    const record =
      (mayBeRetried && (await engine.records.find(existing.key, familyOf(existing))).latest) || existing
    return record.state !== 'succeeded' || isCurrent(record, Date.now()) ? record : undefined
  }

  const found = actions.versions.runsFor(wanted, await engine.records.find(wanted.key))
  const runs = found instanceof Promise ? await found : found
  const { latest, lastSuccess } = runs
  // A result that has expired still shows whose page this key holds.
  const key = lastSuccess && request.route.variantKey?.(request, lastSuccess)
  if (key) return findCurrent(request, { ...wanted, key })

  const now = Date.now()
  const stale = staleResult(runs, now)
  if (!stale) return latest && isCurrent(latest, now) ? latest : wanted
  if (!isPassive(request.c)) void refreshStale(request, wanted, latest)
  return stale
}

async function refreshStale(
  request: JobRequest,
  identity: WorkerIdentity,
  latest: WorkerRecord | undefined,
): Promise<void> {
  const { core } = request.route
  const lendTo = request.route.lendRequest?.(request)
  try {
    // A refresh that failed lasts for `failureTtl`, so it is not tried again on every hit.
    const record =
      latest && Date.now() < latest.expiresAt ? latest : await core.actions.start(identity, { by: 'refresh' })
    lendTo?.(record)
  } catch (err) {
    core.warn({ err, job: identity.definition.name }, 'A stale page could not be refreshed')
  }
}
