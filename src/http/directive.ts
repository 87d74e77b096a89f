// How a page tells its own route what it wants. There is no other URL to talk to.
import type { Context } from 'hono'

export const HEADER = 'Hono-Worker'

const VERBS = ['poll', 'follow', 'retry', 'cancel', 'js', 'css'] as const

export type Verb = (typeof VERBS)[number]

/** Written `verb.id.id`, with one id for each job on the route so far. An asset has its version there. */
export interface Directive {
  verb: Verb
  ids: string[]
  /** How many times in a row the key has changed under this client. Written after the last id, as `~2`. */
  drifts: number
  /** It came in the URL, where any site can put it, rather than in the header. */
  inUrl: boolean
}

/**
 * Links, scripts and refreshes cannot send a header, so their directive is a query parameter with no
 * name. Hono skips those, so a strict validator and the app's own `c.req.query()` never see it.
 */
const MARK = '=hono-worker.'

export const joinIds = (ids: string[]): string => ids.map((id) => `.${id}`).join('')

export const directive = (verb: Verb, ids: string[]): string => verb + joinIds(ids)

export const driftMark = (drifts: number | undefined): string => (drifts ? `~${drifts}` : '')

const isMark = (parameter: string): boolean => parameter.startsWith(MARK)

export const parameters = (url: string): string[] => /\?([^#]+)/.exec(url)?.[1]?.split('&') ?? []

export function readDirective(c: Context): Directive | undefined {
  const { url } = c.req
  const header = c.req.header('hono-worker')
  const written =
    header ?? (url.includes(MARK) ? parameters(url).findLast(isMark)?.slice(MARK.length) : undefined)
  if (written === undefined) return undefined
  const [, runs = '', drifts = 0] = /^([\w.-]*)(?:~(\d))?/.exec(written) ?? []
  const [verb, ...ids] = runs.split('.', 17) as [Verb, ...string[]]
  return VERBS.includes(verb) ? { verb, ids, drifts: Number(drifts), inUrl: header === undefined } : undefined
}

/** The query of `url`, from its `?`, with `written` in place of any directive that it had. */
export function queryWith(url: string, written?: string): string {
  const kept = parameters(url).filter((parameter) => !isMark(parameter))
  if (written) kept.push(MARK + written)
  return kept.length > 0 ? `?${kept.join('&')}` : ''
}

const TICKET = /(?:^|;\s*)hono-worker-ticket-\w+=((?:\.[\w-]+)+)/g

/** The ids that each reloading tab waited for. A reload can carry nothing but a cookie. */
export function readTickets(c: Context): string[][] {
  const cookies = c.req.header('cookie')
  if (!cookies?.includes('hono-worker-ticket-')) return []
  return [...cookies.matchAll(TICKET)].slice(-16).map((match) => String(match[1]).split('.').slice(1))
}
