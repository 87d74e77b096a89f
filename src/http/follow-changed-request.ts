// A waiting client whose request no longer leads to the run that it follows. Its scope or key may have changed. Or its
// headers pick another variant: a poll has an `Accept` of its own, and a session's cookie may change with each response.

import type { Context } from 'hono'
import type { WorkerRecord } from '../engine/record.js'
import { isStranded, type WantedWorker } from './find-worker.js'
import { isOwnVariant } from './handler/vary.js'
import type { JobRequest } from './job-request.js'
import type { Answer } from './pending/pending-response.js'
import { reloadTo } from './pending/reload.js'
import type { ReceivedCommand } from './read-command.js'
import { startAndWait, waitForWorker } from './start-and-wait.js'

/** The page's last visit may have lent its request already, and be waiting for a slot. */
const RELOAD_AFTER = 2000

/** Gives nothing if the command can be answered like any other. */
export async function followOtherVariant(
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
    request.held = Promise.resolve(true)
    return startAndWait(request, wanted)
  }

  // The run needs a request. A visit has the headers that began it, or else it starts a run of its own.
  if (!request.route.core.canHold || !(await isStranded(request, named))) return undefined
  const record = await waitForWorker(request, named, RELOAD_AFTER, ({ state }) => state !== 'queued')
  return record?.state === 'running' ? undefined : { situation: 'reload', record }
}

/** Whether a page at this very path has sent the browser here, as one without a script does. */
export function isFromOwnPage({ req }: Context): boolean {
  if (req.header('sec-fetch-site') === 'same-origin' && !req.header('sec-fetch-user')) return true
  // Plain HTTP has neither header, and Chromium ascribes a refresh to a user who has just touched the page.
  const referer = req.header('referer') ?? ''
  if (!URL.canParse(referer)) return false
  const [from, own] = [new URL(referer), new URL(req.url)]
  return from.host === own.host && from.pathname === (req.header('x-forwarded-prefix') ?? '') + own.pathname
}

/** A key may change under a waiting page, as a date does at midnight, or a scope at a login. More changes in a row are a mistake. */
const MOST_KEY_CHANGES = 2

/** Moves the client over to the run for its new key, or fails it if the key never stays the same. */
export async function moveToNewKey(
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
