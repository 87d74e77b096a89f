// Answers a client that is already waiting. Its command names a run: to poll or follow, to cancel or retry, or for its file.
import { parseStreamRequest, STREAM_HEADER } from '../../views/protocol.js'
import { isFinished, NEVER, type WorkerRecord } from '../engine/record.js'
import { isPassive } from './client-type.js'
import { findById, isRunOf, isStranded, type WantedWorker } from './find-worker.js'
import { isOwnVariant } from './handler/vary.js'
import type { JobRequest } from './job-request.js'
import { type Answer, answerFor } from './pending/pending-response.js'
import type { ReceivedCommand } from './read-command.js'
import { isFromOwnPage, isSameOriginCommand } from './refuse-cross-site.js'
import { startAndWait, waitForWorker } from './start-and-wait.js'

/** A URL with a retried Worker's id leads to the new run for this long, plus the `ttl`. */
const RETRIED_ID_KEPT = 24 * 60 * 60_000

/** The page's last visit may have lent its request already, and be waiting for a slot. */
const RELOAD_AFTER = 2000

/** A key may change under a waiting page, as a date does at midnight, or a scope at a login. More changes in a row are a mistake. */
const MOST_KEY_CHANGES = 2

export async function answerCommand(
  request: JobRequest,
  command: ReceivedCommand,
  wanted: WantedWorker,
): Promise<Answer> {
  const { verb, ids } = command
  // A command is for the last job that it has an id for. To the jobs before that one, it is a `follow`.
  const forLaterJob = ids.length > request.chainIndex + 1
  if ((verb === 'cancel' || verb === 'retry') && !forLaterJob) return cancelOrRetry(request, command, wanted)

  const named = await findById(request, ids[request.chainIndex])
  if (verb === 'file') return sameResult(request, wanted, named)
  if (named && !isRunOf(wanted, named)) return moveToNewKey(request, command, wanted)
  const answer = named && (await followOtherVariant(request, wanted, named))
  if (answer) return answer

  // Only `.page()` has later jobs behind it, and the result of a defined job has no variants.
  if (forLaterJob && named?.state === 'succeeded' && named.kind === 'defined') return answerFor(named)
  if (verb === 'download') return { situation: 'download' }
  if (verb === 'poll') return named && !forLaterJob ? poll(request, named) : { situation: 'reload' }

  // Without a script, a page whose headers no longer match its variant could be sent round for ever.
  if (request.client === 'browser' && named && outgrewVariant(request, wanted, named)) {
    request.held = true
  } else if (
    request.navigates &&
    (!named || (isFinished(named) && !onlyItsIdLeadsTo(request, wanted, named)))
  ) {
    return reloadTo(request, named)
  }
  return startAndWait(request, wanted, named)
}

/** The link may have been passed on, so it gives only a result that this request could have waited for. */
function sameResult(request: JobRequest, wanted: WantedWorker, record: WorkerRecord | undefined): Answer {
  const isOwn =
    record?.state === 'succeeded' &&
    isRunOf(wanted, record) &&
    (isOwnVariant(request, record) || isFromOwnPage(request.c)) &&
    !request.route.variantKey?.(request, record)
  return isOwn ? answerFor(record) : { situation: 'missing', mayStartAgain: !('existing' in wanted) }
}

/** A redirect names no run, so it would not lead to an outcome of another version. That is sent at this URL. */
const onlyItsIdLeadsTo = ({ client }: JobRequest, wanted: WantedWorker, record: WorkerRecord): boolean =>
  client === 'browser' && record.kind === 'defined' && record.key !== wanted.key

const outgrewVariant = (request: JobRequest, wanted: WantedWorker, record: WorkerRecord): boolean =>
  record.state === 'succeeded' && record.key !== wanted.key && !!request.route.variantKey?.(request, record)

function poll({ c, client }: JobRequest, record: WorkerRecord): Answer {
  // A client that is no page gets the end of the output from a run that has finished too.
  if (isFinished(record) && client === 'script') return { situation: 'reload', record }
  return { situation: 'waiting', record, stream: parseStreamRequest(c.req.header(STREAM_HEADER)) }
}

/** Sends a whole page back to its own URL, where a plain visit gets whatever has become of its run. */
async function reloadTo({ c, client, route }: JobRequest, record: WorkerRecord | undefined): Promise<Answer> {
  // The script's reload names its run in a cookie. A redirect cannot, so the run is kept for the next visit.
  if (record && client === 'browser' && !isPassive(c)) await route.core.actions.expectVisit(record)
  return { situation: 'reload', record }
}

async function cancelOrRetry(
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

/**
 * A waiting client's headers may pick another variant than the one it follows: a poll has an `Accept` of its own, and a
 * session's cookie may change with each response. Gives nothing if the command can be answered like any other.
 */
async function followOtherVariant(
  request: JobRequest,
  wanted: WantedWorker,
  named: WorkerRecord,
): Promise<Answer | undefined> {
  if (!request.route.variantKey || !request.navigates || isOwnVariant(request, named)) return undefined

  if (request.client === 'browser') {
    // A redirect to the plain URL would lead to yet another variant, so the page is sent at this URL.
    const matches = named.state !== 'succeeded' || !request.route.variantKey(request, named)
    if (matches && isFromOwnPage(request.c)) return startAndWait(request, wanted, named)
    // The URL may have been passed on. Or the browser does not say, and could be sent round for ever.
    request.held = true
    return startAndWait(request, wanted)
  }

  // The run needs a request. A visit has the headers that began it, or else it starts a run of its own.
  if (!request.route.core.canHold || !(await isStranded(request, named))) return undefined
  const record = await waitForWorker(request, named, RELOAD_AFTER, ({ state }) => state !== 'queued')
  return record?.state === 'running' ? undefined : { situation: 'reload', record }
}

/** Moves the client over to the run for its new key, or fails it if the key never stays the same. */
async function moveToNewKey(
  request: JobRequest,
  { keyChanges }: ReceivedCommand,
  wanted: WantedWorker,
): Promise<Answer> {
  const { core, definition } = request.route
  if (keyChanges >= MOST_KEY_CHANGES) {
    const message =
      'The scope, key or input of a route differs with each request, so its page can never arrive. ' +
      'If the scope is a session, this visitor may be refusing its cookie'
    core.logger.error({ job: definition.name }, message)
    return { situation: 'failed', keyKeepsChanging: true }
  }
  const answer = await startAndWait(request, wanted, undefined, request.navigates ? 0 : undefined)
  if (!answer.record) return answer
  if (request.navigates && answer.situation !== 'waiting') return reloadTo(request, answer.record)
  return answer.situation === 'ready' ? answer : { ...answer, keyChanges: keyChanges + 1 }
}
