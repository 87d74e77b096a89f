// Reads what views/protocol.ts defines out of a request.
import type { Context } from 'hono'
import {
  type Command,
  DOWNLOAD_COOKIE,
  HEADER,
  parseCommand,
  RESULT_COOKIE,
  SENDER_COOKIE,
  URL_COMMAND,
} from '../../views/protocol.js'
import { ourParameter } from './urls.js'

export interface ReceivedCommand extends Command {
  /** It came in the URL, where any site can put it, rather than in the header. */
  inUrl: boolean
}

export function readCommand(c: Context): ReceivedCommand | undefined {
  const header = c.req.header(HEADER)
  const text = header ?? ourParameter(c.req.raw.url, URL_COMMAND)
  const command = text === undefined ? undefined : parseCommand(text)
  return command && Object.assign(command, { inUrl: header === undefined })
}

const RESULT_COOKIES = new RegExp(`(?:^|;\\s*)${RESULT_COOKIE}\\w+=((?:\\.[\\w-]+)+)`, 'g')

export const hasResultCookie = (c: Context): boolean => !!c.req.header('cookie')?.includes(RESULT_COOKIE)

/** For each tab of this browser that is reloading, the ids that it waited for. */
export function readResultCookies(c: Context): string[][] {
  const cookies = c.req.header('cookie') ?? ''
  return [...cookies.matchAll(RESULT_COOKIES)].slice(-16).map((match) => String(match[1]).split('.').slice(1))
}

/** A `Cookie` header, without the cookies that pass between our page and us. */
export const withoutOurCookies = (cookies: string): string =>
  cookies
    .split(/;\s*/)
    .filter(
      (cookie) =>
        ![RESULT_COOKIE, SENDER_COOKIE, `${DOWNLOAD_COOKIE}=`].some((ours) => cookie.startsWith(ours)),
    )
    .join('; ')
