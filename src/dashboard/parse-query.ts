// What a URL asks for, and the error when it cannot be had. views/dashboard/links.ts writes what this reads.
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import { RANGES } from '../../views/dashboard/history-charts.js'
import type { PageName, PageQuery, TimeRange } from '../../views/dashboard/links.js'
import { STATES } from '../engine/record.js'

/** A request that gets an explanation in place of its page. The message is shown. */
export class ErrorPage extends Error {
  readonly status: ContentfulStatusCode
  readonly heading: string

  constructor(status: ContentfulStatusCode, heading: string, message: string) {
    super(message)
    this.status = status
    this.heading = heading
  }
}

export const badLink = (parameter: string): ErrorPage =>
  new ErrorPage(400, 'This link is not valid', `Its "${parameter}" is not one that the dashboard knows.`)

const VIEWS: PageName[] = ['overview', 'workers', 'worker', 'runners', 'schedules']

export function oneOf<T extends string>(
  params: URLSearchParams,
  name: string,
  known: readonly T[],
): T | undefined {
  const value = params.get(name)
  if (value && !known.includes(value as T)) throw badLink(name)
  return (value as T) || undefined
}

export function parsePageQuery(params: URLSearchParams): PageQuery {
  return {
    view: oneOf(params, 'view', VIEWS) ?? 'overview',
    name: params.get('name') || undefined,
    state: oneOf(params, 'state', STATES),
    tag: params.get('tag') || undefined,
    cursor: params.get('cursor') || undefined,
    range: oneOf(params, 'range', Object.keys(RANGES) as TimeRange[]),
    id: params.get('id')?.trim() || undefined,
  }
}
