// How long each poll is held, and how long to wait before the next. It learns what the connection allows.
import type { Polled, PollPlan } from './poll.js'

// These are seconds.
const LONGEST_STREAM = 55
const LONGEST_PAUSE = 20
const FIRST_UPDATE_WITHIN = 3
const PATIENCE = 10

/** Polls never begin closer together than this many milliseconds. */
const SHORTEST_CYCLE = 500

/** Something on the way gathers a whole answer before it passes it on, so updates come only at its end. */
let isBuffered = false
let longestWait = LONGEST_STREAM
let keepAlive = 15

/** Seconds between updates when they cannot be streamed. A visitor who has waited long needs them less often. */
export const slowPace = (share: number, least: number): number =>
  Math.min(Math.max(Math.round((performance.now() / 1000) * share), least), LONGEST_PAUSE)

export function planPoll(mayHold: boolean): PollPlan {
  const wait = mayHold ? Math.min(isBuffered ? slowPace(1 / 2, 2) : LONGEST_STREAM, longestWait) : 0
  return { wait, keepAlive, firstWithin: isBuffered || wait === 0 ? wait + PATIENCE : FIRST_UPDATE_WITHIN }
}

/** Gives whether the poll only showed how the connection works, and so is no failure. */
export function learnFrom(
  plan: PollPlan,
  { answer, firstUpdateAt, lastUpdateAt = 0, cut, took }: Polled,
): boolean {
  // A 504 may have come from an outage rather than a time limit, so longer waits are tried again.
  if (firstUpdateAt !== undefined && !cut) longestWait = Math.min(longestWait + 1, LONGEST_STREAM)
  if (plan.wait === 0) return false
  if (firstUpdateAt !== undefined) {
    if (took - firstUpdateAt > 1000) {
      isBuffered = false
      longestWait = LONGEST_STREAM
    }
    // A proxy may cut a connection that is silent. More frequent empty updates cost little.
    if (cut) keepAlive = Math.min(Math.max(Math.floor((took - lastUpdateAt) / 2000), 1), keepAlive)
    return true
  }
  const timedOut = answer?.status === 504 && took < plan.wait * 1000
  if (timedOut) longestWait = Math.floor(took / 2000)
  if (!timedOut && (isBuffered || took < FIRST_UPDATE_WITHIN * 1000 - 50)) return false
  isBuffered = true
  return true
}

/** Milliseconds to wait after a poll that went well. */
export function pauseAfter(plan: PollPlan, { answer, took }: Polled): number {
  if (document.hidden) return LONGEST_PAUSE * 1000
  const wasHeld = plan.wait > 0 && !answer?.headers.has('Retry-After')
  return wasHeld ? SHORTEST_CYCLE - took : slowPace(1 / 5, 1) * 1000
}

/** The milliseconds that an answer's `Retry-After` asks for, as seconds or as a date. */
export function retryAfter(answer: Response | undefined): number {
  const header = answer?.headers.get('Retry-After') ?? ''
  const wait = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now()
  return Math.min(wait || 0, 2 ** 31 - 1)
}
