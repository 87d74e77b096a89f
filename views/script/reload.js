// From the loading page to the real one.
import { here, wiring } from './wiring.js'

/** Reloads, with a cookie that names the runs we waited for, so that they are shown even if they have expired. */
export function reload(ids) {
  const ticket = `hono-worker-ticket-${Math.random().toString(36).slice(2)}`
  const setCookie = (name, value, life) => {
    try {
      // biome-ignore lint/suspicious/noDocumentCookie: cookieStore needs a secure context, and cannot finish during pagehide
      document.cookie = `${name}=${value}; Path=/; Max-Age=${life}; SameSite=Lax`
    } catch {}
  }
  const tearUp = () => setCookie(ticket, '', 0)
  if (ids) setCookie(ticket, ids, 10)
  addEventListener('pagehide', tearUp)
  const { href } = location
  navigateAgain()
  if (!ids) return
  watchForDownload(ids, () => {
    tearUp()
    history.replaceState(history.state, '', href)
  })
}

/**
 * A reload keeps the scroll position rather than going to the #fragment, and `replace` with the same URL
 * only scrolls. So a URL with a fragment is first changed, in a way that the route ignores.
 */
function navigateAgain() {
  const { href, hash, search } = location
  if (!hash) return location.reload()
  history.replaceState(history.state, '', `${here()}${search ? '&' : '?'}=hono-worker.follow${hash}`)
  location.replace(href)
}

/** A download leaves this page standing. The server says so in a cookie, unless it redirected to the file. */
function watchForDownload(ids, done) {
  const { content, dataset } = wiring()
  const began = performance.now()
  let finished = false
  const timer = setInterval(() => {
    const saved = document.cookie.includes(`hono-worker-saved=${ids}`)
    if (!finished && (saved || performance.now() - began > 3000)) {
      finished = true
      document.body.replaceChildren(content.cloneNode(true))
    }
    if (!saved) return
    document.querySelector('[role=status]').textContent = dataset.downloaded
    clearInterval(timer)
    done()
  }, 200)
}
