// The `poll`, `follow` and `file` commands, with which a client asks how its run stands, or for its result.
import { parseStreamRequest, STREAM_HEADER } from '../../views/protocol.js'
import { isFinished, type WorkerRecord } from '../engine/record.js'
import { findById, isRunOf, type WantedWorker } from './find-worker.js'
import { followOtherVariant, isFromOwnPage, moveToNewKey } from './follow-changed-request.js'
import { isOwnVariant } from './handler/vary.js'
import type { JobRequest } from './job-request.js'
import { type Answer, answerFor } from './pending/pending-response.js'
import { reloadTo } from './pending/reload.js'
import type { ReceivedCommand } from './read-command.js'
import { startAndWait } from './start-and-wait.js'

export async function pollOrFollow(
  request: JobRequest,
  command: ReceivedCommand,
  wanted: WantedWorker,
): Promise<Answer> {
  const named = await findById(request, command.ids[request.chainIndex])
  if (command.verb === 'file') return sameResult(request, wanted, named)
  if (named && !isRunOf(wanted, named)) return moveToNewKey(request, command, wanted)
  const answer = named && (await followOtherVariant(request, wanted, named))
  if (answer) return answer

  const forLaterJob = command.ids.length > request.chainIndex + 1
  // Only `.page()` has later jobs behind it, and the result of a defined job has no variants.
  if (forLaterJob && named?.state === 'succeeded' && named.kind === 'defined') return answerFor(named)
  if (command.verb === 'download') return { situation: 'download' }
  if (command.verb === 'poll') return named && !forLaterJob ? poll(request, named) : { situation: 'reload' }

  // Without a script, a page whose headers no longer match its variant could be sent round for ever.
  if (request.client === 'browser' && named && outgrewVariant(request, wanted, named)) {
    request.held = Promise.resolve(true)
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
