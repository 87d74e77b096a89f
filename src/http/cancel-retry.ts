// The Cancel and Retry buttons.
import { NEVER, type WorkerRecord } from '../engine/record.js'
import { isPassive } from './client-type.js'
import { findById, isRunOf, type WantedWorker } from './find-worker.js'
import { isOwnVariant } from './handler/vary.js'
import type { JobRequest } from './job-request.js'
import type { Answer } from './pending/pending-response.js'
import { reloadTo } from './pending/reload.js'
import type { ReceivedCommand } from './read-command.js'
import { isSameOriginCommand } from './refuse-cross-site.js'
import { startAndWait, waitForWorker } from './start-and-wait.js'

/** A URL with a retried Worker's id leads to the new run for this long, plus the `ttl`. */
const RETRIED_ID_KEPT = 24 * 60 * 60_000

/** A command is for the last job that it has an id for. To the jobs before that one, it is a `follow`. */
export const isCancelOrRetry = ({ chainIndex }: JobRequest, { verb, ids }: ReceivedCommand): boolean =>
  (verb === 'cancel' || verb === 'retry') && ids.length <= chainIndex + 1

export async function cancelOrRetry(
  request: JobRequest,
  command: ReceivedCommand,
  wanted: WantedWorker,
): Promise<Answer> {
  const { c, route } = request
  const cancels = command.verb === 'cancel'
  if (
    isPassive(c) ||
    !isSameOriginCommand(c, command, route.page.origins) ||
    (cancels && !route.page.cancellable)
  ) {
    return { situation: 'forbidden' }
  }
  const record = await findById(request, command.ids[request.chainIndex])
  let next: WorkerRecord | undefined
  if (record && isRunOf(wanted, record)) {
    next = await (cancels ? route.core.engine.transitions.cancel(record.id) : retry(request, record, wanted))
  } else if (request.client === 'api') {
    return { situation: 'missing' }
  }
  // Without a script, a redirect names no run, and would lead this browser to another variant.
  const staysHere = request.client === 'browser' && next && !isOwnVariant(request, next)
  if (request.navigates && !staysHere)
    return reloadTo(request, next && (await waitForWorker(request, next, 0)))
  return startAndWait(request, wanted, next)
}

async function retry(request: JobRequest, record: WorkerRecord, wanted: WantedWorker): Promise<WorkerRecord> {
  const { actions, engine } = request.route.core
  const next = await actions.retry(record, { by: 'request', withoutRequest: !isOwnVariant(request, record) })
  if ('existing' in wanted && next.id !== wanted.existing.id) {
    const until = Math.min(Date.now() + RETRIED_ID_KEPT + next.ttl, NEVER)
    await engine.transitions.retain(wanted.existing.id, { until })
  }
  return next
}
