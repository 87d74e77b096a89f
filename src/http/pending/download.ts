// A file for htmx, which would paste its bytes into the page. The browser is sent to the file instead.
import { downloadCard, livePart, PANEL_SELECTOR, panelFragment } from '../../../views/loading/panel.js'
import { formatCommand, formatRuns, HEADER } from '../../../views/protocol.js'
import { isHeld } from '../hold-request.js'
import type { JobRequest } from '../job-request.js'
import { rootedUrl } from '../urls.js'
import { keepOutOfCaches } from './headers.js'
import { newPanelId, panelRequest, panelStylesheet } from './panel.js'
import { wordingOf } from './view-models.js'

const TEXTUAL = /^$|^text\/|[/+](json|xml|html|javascript)\b/i

const isAttachment = ({ headers }: Response): boolean =>
  /^attachment/i.test(headers.get('content-disposition') ?? '')

/** Call it with the real page in `c.res`. */
export async function isFileForPanel(request: JobRequest): Promise<boolean> {
  const { res } = request.c
  const isFile = res.ok && (isAttachment(res) || !TEXTUAL.test(res.headers.get('content-type') ?? ''))
  return isFile && !(await isHeld(request))
}

const fileUrl = ({ c }: JobRequest, ids: string[]): string =>
  rootedUrl(c, formatCommand('follow', formatRuns(ids)))

/** An attachment is saved at once. Any other file would take the page's place, so it only gets a link. */
export async function sendDownloadPanel(request: JobRequest): Promise<Response> {
  const { c, chain, client } = request
  const file = c.res
  file.body?.cancel().catch(() => {})
  chain.stopped = true
  const headers = [...file.headers].filter(
    ([name]) => !/^(content-(?!security)|etag|last-modified|accept-ranges|transfer-)/.test(name),
  )
  c.res = undefined
  c.res = new Response(null, { headers })
  keepOutOfCaches(c)

  const url = fileUrl(request, chain.ids)
  const start = isAttachment(file)
    ? panelRequest(c, formatCommand('download', formatRuns(chain.ids)))
    : undefined
  const card = downloadCard((await wordingOf(request)).text, url, start)
  const fragment = panelFragment(livePart(newPanelId(), String(await card)), undefined, panelStylesheet(c))
  c.res = await (client === 'boosted'
    ? c.body(null, 200, { 'HX-Redirect': url })
    : c.html(fragment, 200, { [HEADER]: 'download', 'HX-Reselect': PANEL_SELECTOR }))
  return c.res
}

/** htmx swaps nothing in when it is redirected, so this is a request of its own, after the finished panel. */
export function sendToFile(request: JobRequest): Response {
  return request.c.body(null, 200, { 'HX-Redirect': fileUrl(request, request.command?.ids ?? []) })
}
