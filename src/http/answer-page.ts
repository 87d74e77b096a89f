import { type Head, pageBody, pageButton, pageDocument, type Wiring } from '../../views/document.js'
import { expiresQuickly } from '../jobs/freshness.js'
import { RETRY_AFTER } from '../support/errors.js'
import { assetVersion, nonceOf } from './assets.js'
import { directive, HEADER, joinIds } from './directive.js'
import { draw } from './draw.js'
import type { Interim } from './interim.js'
import { relativeUrl, rootedUrl } from './urls.js'
import { wordingOf } from './view-models.js'
import type { Visit } from './visit.js'

/** Without a script there is no ticket, so a run that may expire between refreshes is named in the URL. */
function refreshOf({ c, directive: given }: Visit, interim: Interim): Head['refresh'] {
  if (!interim.keepsTrying) return undefined
  if (interim.pendingRetry) return { delay: RETRY_AFTER, url: relativeUrl(c, interim.pendingRetry) }
  const follows = given?.verb === 'follow' || (interim.record && expiresQuickly(interim.record))
  // A slower refresh to another URL would add a history entry.
  const delay = follows && !given ? 1 : 2
  return {
    delay,
    url: relativeUrl(c, follows && interim.record ? directive('follow', interim.ids) : undefined),
  }
}

/** A whole page for a browser, or its new body for the script of one. */
export async function answerPage(visit: Visit, interim: Interim): Promise<Response> {
  const { c, client } = visit
  const wording = await wordingOf(c, visit.route)
  const view = await draw(visit, interim, {
    ...wording,
    panel: false,
    button: (label, action) => pageButton(label, relativeUrl(c, action), action),
  })
  const wiring: Wiring = {
    ...wording,
    ids: joinIds(interim.ids),
    seen: interim.keepsTrying ? (interim.record?.rev ?? 0) : undefined,
    retryAfter: interim.refusal && RETRY_AFTER,
  }

  if (client === 'script') {
    c.header(HEADER, interim.situation)
    return c.html(pageBody(view, wiring), interim.status)
  }
  // htmx would swap in the body alone, without our head. A real navigation gets all of it.
  if (client === 'boosted') c.header('HX-Redirect', rootedUrl(c))
  const head: Head = {
    stylesheet: relativeUrl(c, directive('css', [assetVersion('page.css')])),
    script: relativeUrl(c, directive('js', [assetVersion('page.js')])),
    nonce: nonceOf(c),
    refresh: refreshOf(visit, interim),
  }
  return c.html(pageDocument(view, wiring, head), interim.status)
}
