import { problem, RETRY_AFTER } from '../support/errors.js'
import { answerApi } from './answer-api.js'
import { answerPage } from './answer-page.js'
import { answerPanel } from './answer-panel.js'
import { isPrefetch } from './client.js'
import { HEADER, joinIds } from './directive.js'
import { interimOf } from './interim.js'
import { trailOf } from './trail.js'
import { relativeUrl } from './urls.js'
import type { Verdict } from './verdict.js'
import type { Visit } from './visit.js'

/** Puts any verdict but the real page into the format of whoever asked. */
export function answer(visit: Visit, verdict: Verdict): Response | Promise<Response> {
  const { c, client, route } = visit
  c.header('Cache-Control', 'no-store')
  // This keeps the answer out of caches even if a middleware gives every response a Cache-Control of its own.
  c.header('Vary', '*')

  // A browser would show a prefetched loading page as if it were current, but discards an error.
  if (isPrefetch(c)) return c.body(null, 503)
  if (verdict.type === 'unstarted') return c.body(null, 202)
  if (verdict.type === 'forbidden') {
    const refusal = problem(403, 'This action is not allowed, or did not come from its own page')
    return c.newResponse(refusal.body, refusal)
  }
  if (verdict.type === 'reload') {
    if (client === 'browser') return c.redirect(relativeUrl(c), 303)
    const passed = trailOf(c).ids
    c.header(HEADER, `reload${joinIds(verdict.record ? [...passed, verdict.record.id] : passed)}`)
    return c.body(null, 204)
  }

  const interim = interimOf(visit, verdict)
  if (interim.status === 503)
    route.core.warn({ err: interim.refusal, job: route.definition.name }, 'A request was refused with 503')
  if (interim.status === 429 || interim.status === 503) c.header('Retry-After', String(RETRY_AFTER))
  if (verdict.type === 'show' && verdict.hurried) c.header('Retry-After', '1')

  if (client === 'api') return answerApi(c, interim)
  return client === 'panel' ? answerPanel(visit, interim) : answerPage(visit, interim)
}
