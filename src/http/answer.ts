import { problem, RETRY_AFTER } from '../support/errors.js'
import { answerApi } from './answer-api.js'
import { answerPage } from './answer-page.js'
import { answerPanel } from './answer-panel.js'
import { isPrefetch } from './client.js'
import { HEADER, joinIds } from './directive.js'
import { interimOf } from './interim.js'
import { trailOf } from './trail.js'
import { relativeUrl } from './urls.js'
import type { Verdict, Visit } from './visit.js'

/** Puts any verdict but the real page into the format of whoever asked. */
export function answer(visit: Visit, verdict: Verdict): Response | Promise<Response> {
  const { c, client, route } = visit
  const passed = trailOf(c).ids
  c.header('Cache-Control', 'no-store')

  // A browser would show a prefetched loading page as if it were current, but discards an error.
  if (isPrefetch(c)) return c.body(null, 503)
  if (verdict.type === 'unstarted') return c.body(null, 202)
  if (verdict.type === 'forbidden') {
    const refusal = problem(403, 'This action is not allowed, or did not come from its own page')
    return c.newResponse(refusal.body, refusal)
  }
  if (verdict.type === 'reload') {
    if (client === 'browser') return c.redirect(relativeUrl(c), 303)
    c.header(HEADER, `reload${joinIds(verdict.record ? [...passed, verdict.record.id] : passed)}`)
    return c.body(null, 204)
  }

  const refusal = verdict.type === 'refused' ? verdict.error : undefined
  const interim = interimOf(passed, verdict.type === 'show' ? verdict.record : undefined, refusal)
  if (interim.status === 503)
    route.core.warn({ err: refusal, job: route.definition.name }, 'A request was refused with 503')
  if (interim.status === 429 || interim.status === 503) c.header('Retry-After', String(RETRY_AFTER))
  if (verdict.type === 'show' && verdict.hurried) c.header('Retry-After', '1')

  if (client === 'api') return answerApi(c, interim)
  return client === 'panel' ? answerPanel(visit, interim) : answerPage(visit, interim)
}
