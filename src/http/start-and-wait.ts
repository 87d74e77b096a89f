// Starts a Worker for a request, and holds the request open while the Worker runs.
import { isFinished, type WorkerRecord } from '../engine/record.js'
import { dueIn } from '../engine/waits.js'
import type { WorkerIdentity } from '../jobs/definition.js'
import { expiresQuickly } from '../jobs/freshness.js'
import { isPassive, preferredWait } from './client-type.js'
import { findCurrent, isStranded, lostItsRequest, type WantedWorker } from './find-worker.js'
import { acceptsLive, isStreaming } from './handler/live-response.js'
import { resumesBlindly } from './handler/range-and-conditions.js'
import { isUnshared } from './handler/vary.js'
import { isHeld, keepConnectionOpen } from './hold-request.js'
import type { JobRequest } from './job-request.js'
import { type Answer, answerFor } from './pending/pending-response.js'

/**
 * Takes the run that the client has `followed`, or else the current one, or else starts one. It then waits
 * for the finish: for `timeout` if that is given, and otherwise for as long as suits the client.
 */
export async function startAndWait(
  request: JobRequest,
  wanted: WantedWorker,
  followed?: WorkerRecord,
  timeout?: number,
): Promise<Answer> {
  const { c, route } = request
  const found =
    followed && !(await isStranded(request, followed)) ? followed : await findCurrent(request, wanted)
  if (!found) return { situation: 'missing' }

  let record = 'state' in found ? found : undefined
  if (!record && resumesBlindly(request)) return { situation: 'nothingToResume' }
  let takesLive = false
  if (!record || !isFinished(record)) {
    if (isUnshared(found.key) && request.client !== 'script' && !isPassive(c)) request.held = true
    const held = await isHeld(request)
    if (isPassive(c) && !held) return record ? answerFor(record) : { situation: 'notStarted' }
    const undelivered = expiresQuickly(route.definition.settings)
    record ??= await route.core.actions.start(found as WorkerIdentity, { undelivered, by: 'request' })
    const began = performance.now()
    timeout = held ? Infinity : (timeout ?? timeoutFor(request, record))
    takesLive = held && acceptsLive(c, record)
    record = await waitForWorker(
      request,
      record,
      timeout,
      (next) => isFinished(next) || (takesLive && isStreaming(next)) || lostItsRequest(request, next),
    )
    timeout -= performance.now() - began
    if (record && lostItsRequest(request, record)) return startAndWait(request, wanted, undefined, timeout)
  }

  if (!record) return afterReset(request, wanted, timeout)
  if (record.state !== 'succeeded' && !(takesLive && isStreaming(record))) return answerFor(record)
  const key = route.variantKey?.(request, record)
  return key ? startAndWait(request, { ...wanted, key }, undefined, timeout) : { situation: 'ready', record }
}

/** The Worker was reset while the request waited. */
async function afterReset(
  request: JobRequest,
  wanted: WantedWorker,
  timeout: number | undefined,
): Promise<Answer> {
  if ('existing' in wanted) return { situation: 'missing' }
  if (!request.route.lendRequest) return startAndWait(request, wanted, undefined, timeout)
  // The request holds what its middleware loaded before the reset, so the handler has to run with a later one.
  request.outdated = true
  return (await isHeld(request)) ? { situation: 'askAgain' } : startAndWait(request, wanted, undefined, 0)
}

/** Holds the request until the Worker is `ready`. Gives the Worker as it then is, or nothing if it was reset. */
export async function waitForWorker(
  request: JobRequest,
  record: WorkerRecord,
  timeout: number,
  ready = isFinished,
): Promise<WorkerRecord | undefined> {
  if (isFinished(record)) return record
  const { core } = request.route
  const lendTo = request.route.lendRequest?.(request)
  await core.actions.markUndelivered(record)
  lendTo?.(record)
  if (timeout <= 0 || !core.canHold) return record
  keepConnectionOpen(request.c)

  // A wrapped Worker is queued again after a crash, and then needs a request to run with.
  const onChange = (next: WorkerRecord): boolean => {
    lendTo?.(next)
    return ready(next)
  }
  const signals = [request.c.req.raw.signal]
  return core.watcher
    .until(record, onChange, { timeout, signals, held: 'waiting' })
    .finally(core.demand.whileAskedFor(record))
}

function timeoutFor({ c, route, command }: JobRequest, record: WorkerRecord): number {
  const wait = preferredWait(c)
  if (wait !== undefined) return wait * 1000
  const { grace } = route.page
  // A client that follows a run has had its grace.
  return command?.verb === 'follow' || dueIn(record, Date.now()) > grace ? 0 : grace
}
