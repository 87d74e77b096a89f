import type { Context } from 'hono'
import { NEVER, type WorkerRecord } from '../engine/record.js'
import { answer } from './answer.js'
import { serveAsset } from './assets.js'
import { isPassive } from './client.js'
import { decide } from './decide.js'
import { joinIds, readDirective } from './directive.js'
import type { Route } from './route.js'
import { trailOf } from './trail.js'
import { Visit } from './visit.js'

/** Handles one request to a job's route. `show` makes the real page, and leaves it in `c.res`. */
export async function serve(
  c: Context,
  route: Route,
  show: (record: WorkerRecord) => void | Promise<void>,
): Promise<Response> {
  const { method } = c.req
  if (method !== 'GET' && method !== 'HEAD') {
    throw new Error(
      `The route of job "${route.definition.name}" answers GET and HEAD, not ${method}. To start a job from a ` +
        'form or an API call, use workers.define() and .start(), then redirect to a .page({ id }) route.',
    )
  }
  const directive = readDirective(c)
  if (directive?.verb === 'js' || directive?.verb === 'css') {
    return serveAsset(c, `page.${directive.verb}`, directive.ids[0])
  }

  const trail = trailOf(c)
  const visit = new Visit(c, route, directive)
  const verdict = await decide(visit)
  // A `timeout` middleware may have answered while the request was held.
  if (c.finalized) return c.res
  const record = verdict.type === 'show' ? verdict.record : undefined
  const { runs, engine } = route.core

  if (record?.state !== 'succeeded') {
    trail.stopped = true
    if (record?.owed && record.finishedAt && !isPassive(c)) await runs.shown(record)
    return answer(visit, verdict)
  }

  trail.ids.push(record.id)
  await show(record)
  if (!trail.stopped) {
    if (record.owed && !isPassive(c)) await runs.shown(record)
    finish(visit)
  } else if (record.keepUntil - Date.now() < record.linger / 2) {
    // A later job on the route is still at work, and its page will need this result.
    await engine.keep(record.id, { until: Math.min(Date.now() + record.linger, NEVER) }).catch(() => {})
  }
  return c.res
}

/** The only marks that we leave on a real page. */
function finish(visit: Visit): void {
  const { c, route, ticket, directive } = visit
  if (route.personal) setHeader(c, 'Cache-Control', privately(c.res.headers.get('cache-control')))

  // If this is saved as a file, the loading page stays on screen, and learns of it from this cookie.
  if (ticket && c.res.ok && isFile(c.res.headers)) {
    c.header('Set-Cookie', `hono-worker-saved=${joinIds(ticket)}; Path=/; Max-Age=5; SameSite=Lax`, {
      append: true,
    })
  }

  // htmx would leave the progress fragment in place, polling for ever.
  if (directive && (c.res.status >= 400 || c.res.status === 204) && visit.client === 'panel') {
    c.res = new Response(c.res.body, { status: 200, headers: c.res.headers })
    c.header('Cache-Control', 'no-store')
  }
}

const isFile = (headers: Headers): boolean =>
  /^attachment/i.test(headers.get('content-disposition') ?? '') ||
  !/^(text\/(html|plain)|application\/json)/i.test(headers.get('content-type') ?? '')

function privately(cacheControl: string | null): string {
  const kept = (cacheControl ?? '').split(',').map((part) => part.trim())
  return ['private', ...kept.filter((part) => part && !/^(public|private|s-maxage)\b/i.test(part))].join(', ')
}

/** `c.header()` copies a finished response, which is slow, but is the only way when its headers are frozen. */
function setHeader(c: Context, name: string, value: string): void {
  try {
    c.res.headers.set(name, value)
  } catch {
    c.header(name, value)
  }
}
