// From the loading page to the real one.
import {
  DOWNLOAD_COOKIE,
  formatCommand,
  HEADER,
  REDIRECTED,
  RESULT_COOKIE,
  URL_COMMAND,
  type Verb,
} from '../protocol.js'
import { replaceUrl } from './meta-refresh.js'
import { pageState, pageUrl, stateElement } from './page-state.js'

const commandUrl = (verb: Verb, runs: string): string =>
  `${pageUrl()}${location.search ? '&' : '?'}${URL_COMMAND}${formatCommand(verb, runs)}`

const followUrl = (runs: string): string => commandUrl('follow', runs) + location.hash

function cookies(): string {
  try {
    return document.cookie
  } catch {
    return ''
  }
}

function setCookie(name: string, value: string, life: number): void {
  try {
    // biome-ignore lint/suspicious/noDocumentCookie: cookieStore needs a secure context, and cannot finish during pagehide
    document.cookie = `${name}=${value}; Path=/; Max-Age=${life}; SameSite=Lax`
  } catch {}
}

/** A service worker that stores every response would otherwise answer the reload with this very page. */
async function forgetStoredPendingPages(): Promise<void> {
  for (const name of await caches.keys()) {
    const cache = await caches.open(name)
    for (const request of await cache.keys(pageUrl(), { ignoreVary: true })) {
      if ((await cache.match(request))?.headers.get('Vary')?.includes(HEADER)) await cache.delete(request)
    }
  }
}

/** Reloads, with a cookie that names the runs we waited for, so that they are shown even if they have expired. */
export async function reload(runs: string | undefined): Promise<void> {
  if (navigator.serviceWorker?.controller) await forgetStoredPendingPages().catch(() => {})
  const name = RESULT_COOKIE + Math.random().toString(36).slice(2)
  const clearCookie = (): void => setCookie(name, '', 0)
  if (runs) setCookie(name, runs, 10)
  addEventListener('pagehide', clearCookie)
  const { href } = location
  const takesCookies = cookies().includes(name)
  // Where cookies are refused, the URL names the runs, and the server sends us back from there.
  if (runs && !takesCookies && !href.includes(URL_COMMAND)) replaceUrl(followUrl(runs))
  else navigateAgain()
  if (!runs) return
  watchForDownload(runs, takesCookies, () => {
    clearCookie()
    history.replaceState(history.state, '', href)
  })
}

/**
 * A reload keeps the scroll position rather than going to the #fragment, and `replace` with the same URL
 * only scrolls. So a URL with a fragment is first changed, in a way that the route ignores.
 */
function navigateAgain(): void {
  const { href, hash } = location
  if (!hash) {
    location.reload()
    return
  }
  history.replaceState(history.state, '', followUrl(''))
  replaceUrl(href)
}

/** A download leaves this page standing. The server says so in a cookie, unless it redirected to the file. */
function watchForDownload(runs: string, takesCookies: boolean, done: () => void): void {
  const { content } = stateElement()
  const { downloaded, downloadAgain } = pageState()
  const link = fileLink(runs, downloadAgain)
  const began = performance.now()
  let finished = false
  let mayBeFile = !takesCookies
  const timer = setInterval(() => {
    const saved = cookies().includes(`${DOWNLOAD_COOKIE}=${runs}`)
    mayBeFile ||= saved || cookies().includes(`${DOWNLOAD_COOKIE}=${REDIRECTED}${runs}`)
    if (!finished && (saved || performance.now() - began > 3000)) {
      finished = true
      document.body.replaceChildren(content.cloneNode(true))
    }
    if (finished && mayBeFile && !link.isConnected) document.querySelector('main')?.append(link)
    if (!saved) return
    document.querySelector('[role=status]')?.replaceChildren(downloaded)
    clearInterval(timer)
    done()
  }, 200)
}

function fileLink(runs: string, label: string): HTMLAnchorElement {
  return Object.assign(document.createElement('a'), {
    className: 'hono-worker-button',
    href: commandUrl('file', runs),
    referrerPolicy: 'same-origin',
    textContent: label,
  })
}
