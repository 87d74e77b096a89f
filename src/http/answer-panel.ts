import { PANEL_SELECTOR, type PanelRequest, panelButton, panelFragment } from '../../views/panel.js'
import { RETRY_AFTER } from '../support/errors.js'
import { htmxVersion, isHistoryRestore } from './client.js'
import { directive, HEADER } from './directive.js'
import { draw } from './draw.js'
import type { Interim } from './interim.js'
import { rootedUrl } from './urls.js'
import { elapsedOf, wordingOf } from './view-models.js'
import type { Visit } from './visit.js'

/** A panel never holds a connection, as ten of them would block the page's links. It slows down with age. */
function pollEvery({ record }: Interim): number {
  if (!record) return RETRY_AFTER * 1000
  const now = Date.now()
  const distance = Math.max(elapsedOf(record, now), record.runAt - now)
  return Math.round(Math.min(Math.max(distance / 20, 500), 3000))
}

/** A fragment for an htmx element on one of the app's own pages. */
export async function answerPanel(visit: Visit, interim: Interim): Promise<Response> {
  const { c } = visit
  const url = rootedUrl(c)
  const request = (written: string): PanelRequest => ({
    url,
    headers: { [HEADER]: written },
    htmx: htmxVersion(c),
  })
  const view = await draw(visit, interim, {
    ...(await wordingOf(c, visit.route)),
    panel: true,
    button: (label, action) => panelButton(label, request(action)),
  })
  const poll = interim.keepsTrying
    ? { ...request(interim.pendingRetry ?? directive('follow', interim.ids)), every: pollEvery(interim) }
    : undefined

  c.header(HEADER, interim.situation)
  c.header('HX-Reselect', PANEL_SELECTOR)
  if (isHistoryRestore(c)) c.header('HX-Refresh', 'true')
  // htmx 2 shows no answer with an error status, and htmx 4 may be set up the same way.
  return c.html(panelFragment(view, poll), interim.status === 202 ? 202 : 200)
}
