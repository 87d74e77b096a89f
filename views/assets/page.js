// Keeps a loading page current, and reloads it into the real one. The build puts htmx in front of this.
import { formatClock } from '../clock.js'
import { pollPolitely, request } from '../script/poll.js'
import { reload } from '../script/reload.js'
import { HEADER, wiring } from '../script/wiring.js'

const LONGEST_HOLD = 20
const BRIEF_POLL_EVERY = 1000
const HIDDEN_POLL_EVERY = 15_000
const LONGEST_BACKOFF = 5000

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

function leave(ids) {
  leaving = true
  interruption.abort()
  reload(ids)
}

/** The ids in a `reload` answer, or undefined for any other. */
const reloadIds = (answer) => /^reload(.*)/.exec(answer?.headers.get(HEADER) ?? '')?.[1]

const isOutage = (answer) => !answer || answer.status >= 500 || [408, 429].includes(answer.status)

async function follow() {
  let failures = 0
  let heard = false
  let cutAfter = 0
  await nap(Number(wiring().dataset.retryAfter) * 1000)
  while (!leaving) {
    interruption = new AbortController()
    const began = performance.now()
    const { answer, held } = await pollPolitely(failures > 0 ? 0 : hold, interruption.signal)
    const took = performance.now() - began
    if (leaving) return
    if (reloadIds(answer) !== undefined) return leave(reloadIds(answer))
    if (!wiring().dataset.seen) return
    if (interruption.signal.aborted) continue

    if (answer?.headers.get(HEADER) === 'waiting') {
      // Only a held poll failed, so a proxy or a timeout cuts holds short: stay under it.
      if (failures === 1 && cutAfter > 0) hold = Math.floor(cutAfter / 2000)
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
    } else {
      cutAfter = held ? took : 0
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
