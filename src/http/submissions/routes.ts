// A submission's route as its POST and its GETs meet it: how its response is delivered, and the way back to its form.
import type { Context } from 'hono'
import { matchedRoutes } from 'hono/route'
import { SENDER_COOKIE } from '../../../views/protocol.js'
import type { WorkerRecord } from '../../engine/record.js'
import { isPassive } from '../client-type.js'
import { sendResponse } from '../handler/send-response.js'
import type { JobRequest, Route } from '../job-request.js'
import { isOnOwnHost } from '../refuse-cross-site.js'
import { type ScopeOption, scopeOf } from '../scope-and-key.js'
import { rootedUrl, withoutOurParameters, withRun } from '../urls.js'

/** The page of this site that a request was sent from. */
export function refererOf(c: Context): { path: string; query: string } | undefined {
  const referer = c.req.header('referer') ?? ''
  if (!isOnOwnHost(c, referer)) return undefined
  const { pathname, search } = new URL(withoutOurParameters(referer))
  // Two leading slashes would name another host.
  return { path: pathname.replace(/^[/\\]*/, '/'), query: search }
}

const senderCookie = ({ id }: WorkerRecord): string => `${SENDER_COOKIE}${id}=`

/**
 * Anyone may open a public submission's URL, and another site may lead a browser to it. That browser must not get the
 * handler's cookies, which may sign it in as the sender. So the sender's own browser is marked.
 */
export function markSender(c: Context, record: WorkerRecord, lasts = 24 * 60 * 60): void {
  if (record.scope || !c.req.header('sec-fetch-site')) return
  c.header('Set-Cookie', `${senderCookie(record)}1; Path=/; Max-Age=${lasts}; HttpOnly; SameSite=Lax`, {
    append: true,
  })
}

async function sendResult(request: JobRequest, record: WorkerRecord): Promise<void> {
  const { c, route } = request
  await sendResponse(request, record)
  // These lead to the URL that they are sent from, which for the handler was the form's.
  const location = c.res.headers.get('location')
  if (!request.submitted && location !== null && /^(#|$)/.test(location))
    c.header('Location', withoutOurParameters(rootedUrl(c)) + location)
  // The first request of a double click has been given up.
  if (isPassive(c) || c.req.raw.signal.aborted) return
  if (!record.scope && !request.submitted && c.req.header('sec-fetch-mode') === 'navigate') {
    if (!c.req.header('cookie')?.includes(senderCookie(record))) return
    markSender(c, record, 0)
  }
  const cookies = await route.core.engine.submissions.takeCookies(record)
  for (const cookie of cookies) c.header('Set-Cookie', cookie, { append: true })
}

/** It has no `lendRequest`, so nothing that comes by it can run the handler. */
export function postRoute({ core, definition, page, identify }: Route): Route {
  function formUrl({ c, isHtmx }: JobRequest): string {
    const from = refererOf(c)
    return isHtmx ? '' : from ? from.path + from.query : '/'
  }
  return { core, definition, page, personal: false, identify, formUrl, sendResult }
}

export function followingRoute(post: Route, scope: ScopeOption, record: WorkerRecord): Route {
  const { urlStart, formPath } = record.extras.submission ?? {}
  let isOwn = false
  return {
    ...post,
    personal: true,
    async identify({ c }) {
      const digest = await scopeOf(c, scope, record.name)
      isOwn = digest === record.scope
      if (isOwn) await post.core.engine.submissions.failIfOrphaned(record)
      return { id: record.id, scope: digest }
    },
    formUrl({ c, client }) {
      if (!isOwn) return undefined
      // A panel is on the form's page. No query is stored, but a form that posts to itself has its own in this URL.
      if (client === 'panel') return ''
      const hasOwnGet = (): boolean => matchedRoutes(c).some(({ method }) => method === 'GET')
      const isOwnForm = formPath ? withRun(formPath, '') === urlStart : hasOwnGet()
      if (isOwnForm) return withoutOurParameters(rootedUrl(c))
      return formPath ?? '/'
    },
  }
}
