// Tells from a request's headers what kind of client sent it.
import type { Context, HonoRequest } from 'hono'
import type { ReceivedCommand } from './read-command.js'

/** `script` is the script of our own page; `panel` and `boosted` are the app's htmx. */
export type ClientType = 'browser' | 'script' | 'panel' | 'boosted' | 'api'

/** Seconds that a request is held at most, whatever it prefers. */
const LONGEST_WAIT = 60

export function clientTypeOf(c: Context, command: ReceivedCommand | undefined): ClientType {
  if (c.req.header('hx-boosted')) return 'boosted'
  if (c.req.header('hx-request') || isHistoryRestore(c)) return 'panel'
  if (!/text\/html(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))/i.test(c.req.header('accept') ?? '')) return 'api'
  return command && !command.inUrl ? 'script' : 'browser'
}

export const isSubmission = ({ method }: HonoRequest): boolean =>
  method === 'POST' || method === 'PUT' || method === 'PATCH' || method === 'DELETE'

export const isHistoryRestore = (c: Context): boolean => !!c.req.header('hx-history-restore-request')

export const htmxVersion = (c: Context): 2 | 4 => (c.req.header('hx-request-type') ? 4 : 2)

export function isPrefetch(c: Context): boolean {
  const purposes = ['sec-purpose', 'purpose', 'x-purpose', 'x-moz'].map((name) => c.req.header(name))
  return /prefetch|prerender|preview/i.test(purposes.join()) || c.req.header('hx-preloaded') === 'true'
}

/** Nobody is looking at the answer, so the request starts and uses up nothing. Hono routes HEAD as GET. */
export const isPassive = (c: Context): boolean => c.req.method === 'HEAD' || isPrefetch(c)

/** The seconds of `Prefer: wait=N`. */
export function preferredWait(c: Context): number | undefined {
  const seconds = /(?:^|[,;\s])wait\s*=\s*"?(\d+)/i.exec(c.req.header('prefer') ?? '')?.[1]
  return seconds === undefined ? undefined : Math.min(Number(seconds), LONGEST_WAIT)
}
