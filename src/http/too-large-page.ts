// A form's own POST handler calls `.start()`, so a refused upload reaches the browser as an uncaught error.

import type { Context } from 'hono'
import { html } from 'hono/html'
import { assets } from '../../views/assets.generated.js'
import { failedCard } from '../../views/loading/built-in-views.js'
import { standaloneDocument } from '../../views/loading/document.js'
import { DEFAULT_TEXT } from '../../views/loading/text.js'
import { LimitError } from '../support/errors.js'
import { nonceOf } from './assets.js'
import { clientTypeOf } from './client-type.js'
import { currentContext } from './handler/forward-context.js'
import type { PageSettings } from './page-options.js'
import { failedView } from './pending/view-models.js'

/**
 * Makes a 413 answer a browser with the error page. Hono tells an error nothing of its request, so that is
 * known only if the app passes `c` or uses `hono/context-storage`. Failing that, files are taken to be from a form.
 */
export function withErrorPage(error: unknown, page: PageSettings): unknown {
  if (!(error instanceof LimitError) || error.status !== 413) return error
  const getResponse = (c = currentContext()): Response => {
    const isBrowser = c ? clientTypeOf(c, undefined) !== 'api' : error.limit === 'fileSize'
    return isBrowser ? tooLargePage(page, c) : LimitError.prototype.getResponse.call(error)
  }
  return Object.defineProperty(error, 'getResponse', { value: getResponse, configurable: true })
}

function tooLargePage(page: PageSettings, c: Context | undefined): Response {
  const text = { ...DEFAULT_TEXT, ...(typeof page.text === 'object' && page.text) }
  const common = {
    title: text.tooLarge,
    image: undefined,
    text,
    panel: false,
    button: () => html``,
    output: html``,
  }
  const card = failedCard(failedView(common, 'tooLarge', { situation: 'tooLarge' }))
  const document = standaloneDocument(card, text.tooLarge, text, assets['page.css'].body, c && nonceOf(c))
  const headers = { 'Content-Type': 'text/html; charset=UTF-8', 'Cache-Control': 'no-store' }
  return new Response(String(document), { status: 413, headers })
}
