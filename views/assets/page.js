// Keeps a loading page current, and reloads it into the real one. The build puts htmx in front of this.
import { formatClock } from '../clock.js'

const HEADER = 'Hono-Worker'
const LONGEST_HOLD = 20
const BRIEF_POLL_EVERY = 1000
const HIDDEN_POLL_EVERY = 15_000
const LONGEST_BACKOFF = 5000

/** A browser has six HTTP/1.1 connections to a host. Its tabs hold this many between them. */
const HOLDING_TABS = 3

// Left on, htmx would take over Back and Forward.
htmx.config.history = false
// The hx- attributes of a custom view are for the app's own htmx. Ours would send each request again.
htmx.registerExtension('hono-worker', { htmx_before_process: () => false })

const wiring = () => document.getElementById('hono-worker')
const here = () => location.href.split('#')[0]

let hold = LONGEST_HOLD
let interruption = new AbortController()
let leaving = false
let shownAt = performance.now()

function nap(time) {
  return new Promise((resolve) => {
    if (interruption.signal.aborted) return resolve()
    setTimeout(resolve, time)
    interruption.signal.addEventListener('abort', resolve)
  })
}

function notify(message) {
  const notice = document.getElementById('hono-worker-notice')
  if (notice) notice.textContent = message
}

/** Without `no-store`, a held request makes other tabs on this URL queue behind the browser's cache lock. */
function request(directive, headers, signal) {
  return fetch(here(), {
    headers: { Accept: 'text/html', [HEADER]: directive, ...headers },
    cache: 'no-store',
    redirect: 'manual',
    signal,
  })
}

/** One poll. htmx morphs the answer into the page, which keeps focus and animations. */
async function poll(wait) {
  const { ids, seen } = wiring().dataset
  const { signal } = interruption
  const limit = new AbortController()
  const timer = setTimeout(() => limit.abort(), (wait + 10) * 1000)
  signal.addEventListener('abort', () => limit.abort())
  let answer

  // htmx's own headers are left out: to the app, this must look like the visit that it stands for.
  async function ask() {
    try {
      const response = await request(
        `poll${ids}`,
        { Prefer: `wait=${wait}`, [`${HEADER}-Seen`]: seen },
        limit.signal,
      )
      const body = ['waiting', 'failed'].includes(response.headers.get(HEADER)) && (await response.text())
      answer = response
      if (body) return new Response(body)
    } catch {}
    return new Response(null, { status: 204 })
  }

  await htmx.ajax('GET', here(), { target: document.body, swap: 'innerMorph ignoreTitle:true', fetch: ask })
  clearTimeout(timer)
  return answer
}

/** Holds the poll open only in a visible tab that can get one of the few places. */
async function pollPolitely() {
  const brief = async () => ({ answer: await poll(0), held: false })
  const held = async () => ({ answer: await poll(hold), held: true })
  if (document.hidden || hold === 0) return brief()
  try {
    for (let place = 0; place < HOLDING_TABS; place++) {
      const result = await navigator.locks.request(
        `hono-worker-${place}`,
        { ifAvailable: true },
        (got) => got && held(),
      )
      if (result) return result
    }
    return brief()
  } catch {
    // Locks need a secure context. Only one tab has the focus.
    return document.hasFocus() ? held() : brief()
  }
}

/** Reloads, with a cookie that names the runs we waited for, so that they are shown even if they have expired. */
function leave(ids) {
  leaving = true
  interruption.abort()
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

/** The ids in a `reload` answer, or undefined for any other. */
const reloadIds = (answer) => /^reload(.*)/.exec(answer?.headers.get(HEADER) ?? '')?.[1]

const isOutage = (answer) => !answer || answer.status >= 500 || [408, 429].includes(answer.status)

async function follow() {
  let failures = 0
  let heard = false
  await nap(Number(wiring().dataset.retryAfter) * 1000)
  while (!leaving) {
    interruption = new AbortController()
    const began = performance.now()
    const { answer, held } = await pollPolitely()
    const took = performance.now() - began
    if (leaving) return
    if (reloadIds(answer) !== undefined) return leave(reloadIds(answer))
    if (!wiring().dataset.seen) return
    if (interruption.signal.aborted) continue

    if (answer?.headers.get(HEADER) === 'waiting') {
      failures = 0
      heard = true
      shownAt = performance.now()
      const eager = held && !answer.headers.has('Retry-After')
      await nap(eager ? 100 - took : document.hidden ? HIDDEN_POLL_EVERY : BRIEF_POLL_EVERY)
    } else if (!isOutage(answer) || (answer?.status === 500 && failures >= 3)) {
      // Something else answered, a login redirect as a rule: let the browser meet it. The pause keeps
      // this slow if it is only polls that are turned away.
      if (!heard) await nap(2000)
      return leave()
    } else if (held && answer && took > 200 && failures === 0) {
      // A proxy or a timeout cut the hold short: stay under it.
      hold = Math.floor(took / 2000)
      failures++
    } else {
      if (failures++ > 0) notify(wiring().dataset.reconnecting)
      await nap(Math.min(125 * 2 ** failures, LONGEST_BACKOFF) * (1 - Math.random() / 4))
    }
  }
}

let acting = false

/** Cancel or Retry. One that cannot be had for now is asked for again. */
async function act(directive) {
  acting = true
  const answer = await request(directive).catch(() => undefined)
  if (leaving) return
  if (!isOutage(answer) || answer?.status === 500) return leave(reloadIds(answer))
  const { tooMany, reconnecting } = wiring().dataset
  notify(answer?.headers.get(HEADER) === 'tooMany' ? tooMany : reconnecting)
  setTimeout(act, 2000, directive)
}

document.addEventListener('click', (event) => {
  const directive = event.target.closest?.('[data-hono-worker]')?.dataset.honoWorker
  if (!directive) return
  event.preventDefault()
  if (!acting) act(directive)
})

addEventListener('pageshow', (event) => event.persisted && location.reload())

if (wiring().dataset.seen) {
  let blocked = false
  // A policy that forbids our polls leaves reloading as the only way on.
  document.addEventListener('securitypolicyviolation', (event) => {
    if (blocked || event.disposition !== 'enforce' || event.effectiveDirective !== 'connect-src') return
    if (!event.blockedURI.startsWith(location.origin + location.pathname)) return
    blocked = leaving = true
    setTimeout(() => leave(), 2000)
  })
  document.addEventListener('visibilitychange', () => interruption.abort())
  addEventListener('online', () => interruption.abort())
  // Stopping is the only way to cancel the <meta> refresh that stands in for this script.
  addEventListener('load', () =>
    setTimeout(() => {
      if (leaving && !blocked) return
      interruption.abort()
      window.stop()
    }),
  )

  setInterval(() => {
    if (document.hidden || leaving) return
    for (const clock of document.querySelectorAll('[data-hono-worker-elapsed]')) {
      clock.textContent = formatClock(Number(clock.dataset.honoWorkerElapsed) + performance.now() - shownAt)
    }
  }, 250)
  follow()
}
