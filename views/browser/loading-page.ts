// Keeps a loading page current, and reloads it into the real one. The build puts htmx in front of this.
import { HEADER, parseReload } from '../protocol.js'
import { notify, showHeadline, tick } from './draw.js'
import { cancelMetaRefresh } from './meta-refresh.js'
import { placeOutput } from './output.js'
import { allowedPause, pageState, stateElement } from './page-state.js'
import { poll, sendCommand, withPlace } from './poll.js'
import { learnFrom, pauseAfter, planPoll, retryAfter, slowPace } from './poll-timing.js'
import { reload } from './reload.js'
import { trustOwnHtml } from './trusted-types.js'

const LONGEST_BACKOFF = 5000

let interruption = new AbortController()
/** No further poll is sent. */
let leaving = false
let navigating = false

const sleep = (time: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, time))

/** Ends early when the tab is shown or hidden, or the network comes back. */
function pause(time: number): Promise<unknown> {
  const { signal } = interruption
  if (signal.aborted) return Promise.resolve()
  return Promise.race([sleep(time), new Promise((resolve) => signal.addEventListener('abort', resolve))])
}

/** The poll that brought the news is left to end by itself, so that its connection can serve the reload. */
function reloadOnce(runs: string): void {
  if (leaving) return
  leaving = navigating = true
  void reload(runs)
}

function leave(runs?: string): void {
  leaving = navigating = true
  interruption.abort()
  void reload(runs)
}

/** The only way on for a page whose policy forbids our polls, or our HTML. */
function reloadLater(): void {
  leaving = true
  interruption.abort()
  const elapsed = Number(
    document.querySelector<HTMLElement>('[data-hono-worker-elapsed]')?.dataset.honoWorkerElapsed,
  )
  setTimeout(leave, allowedPause(Math.min(Math.max(elapsed / 10 || 0, 2000), 15_000)), pageState().ids)
}

const isOutage = (answer: Response | undefined): boolean =>
  !answer || answer.status >= 500 || [408, 429].includes(answer.status)

async function follow(): Promise<void> {
  let failures = 0
  let everAnswered = false
  await sleep(Number(pageState().retryAfter) * 1000)
  while (!leaving && stateElement()) {
    interruption = new AbortController()
    const { plan, polled } = await withPlace(async (mayHold) => {
      const plan = planPoll(mayHold)
      return { plan, polled: await poll(plan, interruption.signal, reloadOnce) }
    })
    const { answer } = polled
    if (leaving || !stateElement()) return
    if (!pageState().seen) return
    if (interruption.signal.aborted && !retryAfter(answer)) continue

    if (learnFrom(plan, polled) || polled.firstUpdateAt !== undefined) {
      failures = 0
      everAnswered = true
      await pause(allowedPause(pauseAfter(plan, polled)))
    } else if (!(polled.cut || isOutage(answer)) || (answer?.status === 500 && failures >= 3)) {
      // Something else answered, a login redirect as a rule: let the browser meet it. The pause keeps
      // this slow if it is only polls that are turned away.
      if (!everAnswered) await pause(2000)
      return leave()
    } else {
      if (failures++ > 0) notify(pageState().reconnecting)
      const longest = answer?.status === 429 ? slowPace(1, 5) * 1000 : LONGEST_BACKOFF
      await Promise.all([
        sleep(retryAfter(answer)),
        pause(Math.min(125 * 2 ** failures, longest) * (1 - Math.random() / 4)),
      ])
    }
  }
}

let acting = false

/** Cancel or Retry. One that cannot be had for now is asked for again. */
async function cancelOrRetry(command: string): Promise<void> {
  acting = true
  const answer = await sendCommand(command).catch(() => undefined)
  if (leaving) return
  const situation = answer?.headers.get(HEADER)
  if (!isOutage(answer) || answer?.status === 500) return leave(parseReload(situation))
  const { tooMany, reconnecting } = pageState()
  notify(situation === 'tooMany' ? tooMany : reconnecting)
  setTimeout(cancelOrRetry, Math.max(retryAfter(answer), 2000), command)
}

async function keepCurrent(): Promise<void> {
  document.addEventListener('securitypolicyviolation', ({ disposition, effectiveDirective, blockedURI }) => {
    const ownUrl = blockedURI.startsWith(location.origin + location.pathname)
    const stopsUs =
      effectiveDirective === 'connect-src'
        ? ownUrl
        : effectiveDirective === 'require-trusted-types-for' && !trusted
    if (!leaving && disposition === 'enforce' && stopsUs) reloadLater()
  })
  const trusted = trustOwnHtml()
  document.addEventListener('visibilitychange', () => interruption.abort())
  addEventListener('online', () => interruption.abort())

  // Stopping the page also ends a poll, so the first one waits for that, unless an image is slow to load.
  const cancelled = cancelMetaRefresh(() => navigating).then((stopped) => stopped && interruption.abort())
  await Promise.race([cancelled, sleep(300)])
  await follow()
}

const isWaiting = Boolean(pageState().seen)
placeOutput()
showHeadline()
if (isWaiting) setInterval(() => document.hidden || tick(), 250)

// A sandboxed frame has no origin, so it may not poll its own URL. The refresh and plain links work there.
if (origin !== 'null') {
  document.addEventListener('click', (event) => {
    const command = (event.target as Element).closest?.<HTMLElement>('[data-hono-worker]')?.dataset.honoWorker
    if (!command) return
    event.preventDefault()
    if (!acting) cancelOrRetry(command)
  })
  addEventListener('pageshow', (event) => event.persisted && location.reload())
  if (isWaiting) keepCurrent()
}
