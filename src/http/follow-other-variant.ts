// A waiting client whose headers no longer pick the variant that it follows: a poll has an `Accept` of its own,
// and a session's cookie may change with each response.
import type { Context } from 'hono'
import { findById, isRunOf, isStranded, type WantedWorker } from './find-worker.js'
import { isOwnVariant } from './handler/vary.js'
import type { Answer } from './pending/status.js'
import type { ReceivedCommand } from './read-command.js'
import type { JobRequest } from './request.js'
import { startAndWait, waitForWorker } from './start-and-wait.js'

/** The page's last visit may have lent its request already, and be waiting for a slot. */
const RELOAD_AFTER = 2000

/** Gives nothing if the command can be answered like any other. */
export async function followOtherVariant(
  request: JobRequest,
  command: ReceivedCommand,
  wanted: WantedWorker,
): Promise<Answer | undefined> {
  if (!request.route.variantKey || !request.navigates) return undefined
  const named = await findById(request, command.ids[request.chainIndex])
  if (!named || !isRunOf(wanted, named) || isOwnVariant(request, named)) return undefined

  if (request.client === 'browser') {
    // A redirect to the plain URL would lead to yet another variant, so the page is sent at this URL.
    const matches = named.state !== 'succeeded' || !request.route.variantKey(request, named)
    if (matches && isRefresh(request.c)) return startAndWait(request, wanted, named)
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
function isRefresh({ req }: Context): boolean {
  if (req.header('sec-fetch-site') === 'same-origin' && !req.header('sec-fetch-user')) return true
  // Plain HTTP has neither header, and Chromium ascribes a refresh to a user who has just touched the page.
  const referer = req.header('referer') ?? ''
  if (!URL.canParse(referer)) return false
  const [from, own] = [new URL(referer), new URL(req.url)]
  return from.host === own.host && from.pathname === (req.header('x-forwarded-prefix') ?? '') + own.pathname
}
