import type { Context } from 'hono'
import { HTTPException } from 'hono/http-exception'

/** Marks an error across copies of this package, where `instanceof` fails. */
export const NON_RETRYABLE: unique symbol = Symbol.for('hono-worker.final')

export const isNonRetryable = (thrown: unknown): boolean => NON_RETRYABLE in Object(thrown)

/**
 * Throw this from a job to fail at once, whatever `retries` allows.
 *
 * @example
 * if (!customer) throw new NonRetryableError('No such customer')
 */
export class NonRetryableError extends Error {
  override name = 'NonRetryableError'

  constructor(message?: string, options?: ErrorOptions) {
    super(message, options)
    Object.defineProperty(this, NON_RETRYABLE, { value: true })
  }
}

/** Seconds that a refused client is asked to wait. */
export const RETRY_AFTER = 2

/** An RFC 9457 answer. */
export function problem(status: number, title: string, extra?: object): Response {
  const headers = new Headers({ 'Content-Type': 'application/problem+json', 'Cache-Control': 'no-store' })
  if (status === 429 || status === 503) headers.set('Retry-After', String(RETRY_AFTER))
  return new Response(JSON.stringify({ title, status, ...extra }), { status, headers })
}

const LIMIT_STATUS = {
  inputSize: 413,
  fileSize: 413,
  inputDepth: 413,
  maxActivePerScope: 429,
  queued: 503,
  stored: 503,
  storedSize: 503,
} as const

const LIMIT_TITLE = { 413: 'Content Too Large', 429: 'Too Many Requests', 503: 'Service Unavailable' }

/** A limit refused a start, or a write of a running job. Left uncaught in a route, it answers 413, 429 or 503. */
export class LimitError extends HTTPException {
  override name = 'LimitError'
  declare readonly status: 413 | 429 | 503
  /** The option that refused. */
  readonly limit: keyof typeof LIMIT_STATUS
  /** For `maxActivePerScope`: the id of a Worker that is active in the scope, unless that is public. */
  readonly activeId: string | undefined

  constructor(limit: LimitError['limit'], message: string, activeId?: string) {
    super(LIMIT_STATUS[limit], { message })
    this.limit = limit
    this.activeId = activeId
  }

  /** Problem JSON. Given the request's context, a 413 is the error page for a browser. */
  override getResponse(_context?: Context): Response {
    return problem(this.status, LIMIT_TITLE[this.status], { limit: this.limit, id: this.activeId })
  }
}

/** Storage is out of reach, or `close()` was called. Left uncaught in a route, it answers 503. */
export class UnavailableError extends HTTPException {
  override name = 'UnavailableError'

  constructor(message: string, options?: ErrorOptions) {
    super(503, { message, cause: options?.cause })
  }

  override getResponse(): Response {
    return problem(503, 'Service Unavailable')
  }
}

export const closedError = (): UnavailableError => new UnavailableError('workers.close() has been called')
