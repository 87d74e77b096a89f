// Answers a request that `authorize` has let in.
import type { Context } from 'hono'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import {
  content,
  layout,
  NOTICES,
  type Notice,
  type Page,
  problemView,
} from '../../views/dashboard/layout.js'
import { link, type Place } from '../../views/dashboard/place.js'
import { assetVersion, nonceOf, serveAsset } from '../http/assets.js'
import { HEADER } from '../http/directive.js'
import type { Core } from '../jobs/core.js'
import { LimitError, RETRY_AFTER, UnavailableError } from '../support/errors.js'
import { ACTIONS, act } from './actions.js'
import { comesFromOwnPage } from './origin.js'
import { Pages } from './pages.js'
import { oneOf, placeOf } from './query.js'
import { badLink, Refusal } from './refusal.js'

const ASSETS = ['dashboard.css', 'dashboard.js'] as const

const assetLink = (asset: (typeof ASSETS)[number]): string => link({}, { asset, v: assetVersion(asset) })

export function responder(core: Core): (c: Context) => Promise<Response> {
  const pages = new Pages(core)

  return async function respond(c) {
    const query = new URL(c.req.url).searchParams
    const reads = c.req.method !== 'POST'
    let place: Place = { view: 'overview' }
    try {
      const asset = reads && oneOf(query, 'asset', ASSETS)
      if (asset) return serveAsset(c, asset, query.get('v') ?? undefined)
      place = placeOf(query)
      if (!reads) return await post(c, core, query, place)
      const notice = oneOf(query, 'notice', Object.keys(NOTICES) as Notice[])
      return await send(c, place, await pages.draw(place), 200, notice)
    } catch (error) {
      const { status, heading, message } = explain(core, error, reads)
      if (status === 503) c.header('Retry-After', String(RETRY_AFTER))
      return send(c, place, { body: problemView(heading, message), live: reads && status === 503 }, status)
    }
  }
}

async function post(c: Context, core: Core, query: URLSearchParams, from: Place): Promise<Response> {
  if (!comesFromOwnPage(c)) {
    const advice = 'If it did, have your proxy pass on the Host header, or set X-Forwarded-Host.'
    throw new Refusal(
      403,
      'Nothing was done',
      `This request does not seem to come from the dashboard. ${advice}`,
    )
  }
  const action = oneOf(query, 'action', ACTIONS)
  const id = query.get('target')
  if (!action || !id) throw badLink(action ? 'target' : 'action')
  const { notice, next } = await act(core, action, id, from)
  core.logger.info({ action, id, outcome: notice }, 'An action was taken in the dashboard')
  return c.redirect(link(next, { notice }), 303)
}

/** Any other error is the app's `onError` to answer. */
function explain(core: Core, err: unknown, reads: boolean): Refusal {
  if (err instanceof Refusal) return err
  if (err instanceof LimitError) return new Refusal(err.status, 'No run was started', `${err.message}.`)
  if (!(err instanceof UnavailableError)) throw err
  core.warn({ err }, 'The dashboard cannot reach storage')
  const advice = reads ? 'The log has the cause.' : 'The action may not have been carried out.'
  return new Refusal(503, 'Storage is out of reach', `${err.message}. ${advice}`)
}

async function send(
  c: Context,
  { view }: Place,
  page: Page,
  status: ContentfulStatusCode,
  notice?: Notice,
): Promise<Response> {
  c.header('Cache-Control', 'no-store')
  // In another site's frame, a click on our button could be had by a trick.
  c.header('X-Frame-Options', 'SAMEORIGIN')
  if (c.req.header(HEADER) === 'refresh')
    return c.html(await content(page), status, { [HEADER]: 'dashboard' })
  const assets = { stylesheet: assetLink('dashboard.css'), script: assetLink('dashboard.js') }
  return c.html(await layout(page, { view, notice, nonce: nonceOf(c), ...assets }), status)
}
