// One request that asks the route how things stand, and draws each update in its answer.
import {
  formatCommand,
  formatStreamRequest,
  HEADER,
  parseReload,
  readUpdates,
  STREAM_HEADER,
  type Update,
} from '../protocol.js'
import { draw, showHeadline } from './draw.js'
import { addOutput, shown } from './output.js'
import { pageState, pageUrl, stateElement } from './page-state.js'

/** A browser has six HTTP/1.1 connections to a host. Its tabs hold this many between them. */
const HOLDING_TABS = 3

/** A connection that is silent for this many seconds more than it should be is given up. */
const SILENCE_ALLOWED = 10

/** Without `no-store`, a held request makes other tabs on this URL queue behind the browser's cache lock. */
export function sendCommand(
  command: string,
  headers?: Record<string, string>,
  signal?: AbortSignal,
): Promise<Response> {
  // htmx's own headers are left out: to the app, this must look like the visit that it stands for.
  return fetch(pageUrl(), {
    headers: { Accept: 'text/html', [HEADER]: command, ...headers },
    cache: 'no-store',
    redirect: 'manual',
    signal,
  })
}

/** Times are seconds. */
export interface PollPlan {
  /** How long the server is to keep the answer open. */
  wait: number
  keepAlive: number
  /** The poll is given up if its first update takes longer. */
  firstWithin: number
}

/** Times are milliseconds from the poll's start. */
export interface Polled {
  answer?: Response
  firstUpdateAt?: number
  lastUpdateAt?: number
  /** The answer did not come to its end. */
  cut?: boolean
  took: number
}

/** `onReload` is called as soon as the route says to reload, which is some milliseconds before the answer has ended. */
export async function poll(
  { wait, keepAlive, firstWithin }: PollPlan,
  signal: AbortSignal,
  onReload: (runs: string) => void,
): Promise<Polled> {
  const began = performance.now()
  const result: Polled = { took: 0 }
  const limit = new AbortController()
  const giveUp = (): void => limit.abort()
  let timer = setTimeout(giveUp, firstWithin * 1000)
  signal.addEventListener('abort', giveUp)
  // The tab may have been hidden while it waited for its place.
  if (signal.aborted) giveUp()

  async function apply({ view, output, reload, succeeded }: Update): Promise<void> {
    clearTimeout(timer)
    timer = setTimeout(giveUp, (keepAlive + SILENCE_ALLOWED) * 1000)
    result.lastUpdateAt = performance.now() - began
    result.firstUpdateAt ??= result.lastUpdateAt
    // A router in the app's own layout may have put another page in this one's place.
    if (!stateElement()) return giveUp()
    if (view) await draw(view)
    if (output) addOutput(output)
    if (reload !== undefined) onReload(reload)
    if (succeeded) showHeadline(true)
  }

  try {
    const headers = {
      Prefer: `wait=${wait}`,
      [STREAM_HEADER]: formatStreamRequest({ keepAlive, ...shown }),
    }
    const answer = await sendCommand(formatCommand('poll', pageState().ids), headers, limit.signal)
    const situation = answer.headers.get(HEADER)
    result.answer = answer
    const reload = parseReload(situation)
    if (reload !== undefined && stateElement()) onReload(reload)
    if (situation !== 'waiting' && situation !== 'failed') void answer.body?.cancel()
    else if (answer.body && answer.headers.get('Content-Type')?.includes('event-stream'))
      await readUpdates(answer.body, apply)
    // The page's key has changed, and this is the body for the run that it now follows.
    else await apply({ view: await answer.text() })
  } catch {
    result.cut = true
  }
  clearTimeout(timer)
  return { ...result, took: performance.now() - began }
}

/** Calls `work` with true only in a visible tab that can get one of the few places for a held request. */
export async function withPlace<T>(work: (mayHold: boolean) => Promise<T>): Promise<T> {
  if (document.hidden) return work(false)
  try {
    for (let place = 0; place < HOLDING_TABS; place++) {
      const result = await navigator.locks.request(
        `hono-worker-${place}`,
        { ifAvailable: true },
        (got) => got && work(true),
      )
      if (result) return result
    }
    return work(false)
  } catch {
    // Locks need a secure context. Only one tab has the focus.
    return work(document.hasFocus())
  }
}
