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
import { link, type PageQuery } from '../../views/dashboard/links.js'
import { DASHBOARD_CONTENT, DASHBOARD_REFRESH, HEADER } from '../../views/protocol.js'
import type { Core } from '../core/core.js'
import { assetVersion, nonceOf, serveAsset } from '../http/assets.js'
import { isSameOriginPost } from '../http/refuse-cross-site.js'
import { LimitError, RETRY_AFTER, UnavailableError } from '../support/errors.js'
import { ACTIONS, applyAction, applyToAll, BULK_ACTIONS } from './cancel-retry-reset.js'
import { pageLoader } from './load-pages.js'
import { badLink, ErrorPage, oneOf, parsePageQuery } from './parse-query.js'

const ASSETS = ['dashboard.css', 'dashboard.js'] as const

const ACTION_TAKEN = 'An action was taken in the dashboard'

const assetLink = (asset: (typeof ASSETS)[number]): string => link({}, { asset, v: assetVersion(asset) })

export function requestHandler(core: Core): (c: Context) => Promise<Response> {
  const loadPage = pageLoader(core)

  return async function respond(c) {
    const params = new URL(c.req.url).searchParams
    const reads = c.req.method !== 'POST'
    let query: PageQuery = { view: 'overview' }
    try {
      const asset = reads && oneOf(params, 'asset', ASSETS)
      if (asset) return serveAsset(c, asset, params.get('v') ?? undefined)
      query = parsePageQuery(params)
      if (!reads) return await post(c, core, params, query)
      const notice = oneOf(params, 'notice', Object.keys(NOTICES) as Notice[])
      return await send(c, query, await loadPage(query), 200, notice)
    } catch (error) {
      const { status, heading, message } = explain(core, error, reads)
      if (status === 503) c.header('Retry-After', String(RETRY_AFTER))
      return send(c, query, { body: problemView(heading, message), live: reads && status === 503 }, status)
    }
  }
}

async function post(c: Context, core: Core, params: URLSearchParams, from: PageQuery): Promise<Response> {
  if (!isSameOriginPost(c)) {
    const advice = 'If it did, have your proxy pass on the Host header, or set X-Forwarded-Host.'
    throw new ErrorPage(
      403,
      'Nothing was done',
      `This request does not seem to come from the dashboard. ${advice}`,
    )
  }
  const bulk = BULK_ACTIONS.find((one) => one === params.get('action'))
  if (bulk) {
    const count = await applyToAll(core, bulk, from)
    core.logger.info({ action: bulk, job: from.name, state: from.state, tag: from.tag, count }, ACTION_TAKEN)
    return c.redirect(link(from, { notice: bulk === 'reset-all' ? 'resetAll' : 'retriedAll' }), 303)
  }
  const action = oneOf(params, 'action', ACTIONS)
  const id = params.get('target')
  if (!action || !id) throw badLink(action ? 'target' : 'action')
  const { notice, next } = await applyAction(core, action, id, from)
  core.logger.info({ action, id, outcome: notice }, ACTION_TAKEN)
  return c.redirect(link(next, { notice }), 303)
}

/** Any other error is the app's `onError` to answer. */
function explain(core: Core, err: unknown, reads: boolean): ErrorPage {
  if (err instanceof ErrorPage) return err
  if (err instanceof LimitError)
    return new ErrorPage(err.status, 'A run could not be started', `${err.message}.`)
  if (!(err instanceof UnavailableError)) throw err
  core.warn({ err }, 'The dashboard cannot reach storage')
  const advice = reads ? 'The log has the cause.' : 'The action may not have been carried out.'
  return new ErrorPage(503, 'Storage is out of reach', `${err.message}. ${advice}`)
}

async function send(
  c: Context,
  { view }: PageQuery,
  page: Page,
  status: ContentfulStatusCode,
  notice?: Notice,
): Promise<Response> {
  c.header('Cache-Control', 'no-store')
  // In another site's frame, a click on our button could be had by a trick.
  c.header('X-Frame-Options', 'SAMEORIGIN')
  if (c.req.header(HEADER) === DASHBOARD_REFRESH)
    return c.html(await content(page), status, { [HEADER]: DASHBOARD_CONTENT })
  const assets = { stylesheet: assetLink('dashboard.css'), script: assetLink('dashboard.js') }
  return c.html(await layout(page, { view, notice, nonce: nonceOf(c), ...assets }), status)
}
