// Calls a wrapped handler, and decides whether what it returned or threw is the page or a failure.
import type { Context, Next } from 'hono'
import type { AttemptTools, Execute } from '../../jobs/definition.js'
import { packResponse, type StoredResponse } from '../../jobs/stored-response.js'
import type { Job } from '../../jobs/types.js'
import { abortBy } from '../../runner/abort-reasons.js'
import { LimitError, NonRetryableError, UnavailableError } from '../../support/errors.js'
import type { JobRequest } from '../job-request.js'
import type { HandlerOptions } from '../types.js'
import { type Captured, capture } from './capture-response.js'
import { runAsHandler } from './forward-context.js'
import { handlerContext } from './handler-context.js'
import {
  applyDefaults,
  type ResponseDefaults,
  recordHeaderEdits,
  responseDefaults,
  setResponse,
} from './merge-response-headers.js'
import { variantOf, varyingNames } from './vary.js'

export type Handler = (c: Context, next: Next) => unknown

export interface WrappedRoute extends HandlerOptions {
  handler: Handler
  /** The route has no `key` option. */
  defaultKey: boolean
  /** Hears of each attempt's response, before that is stored. */
  onCaptured?(request: JobRequest, job: Job, captured: Captured): void
}

const refuseNext: Next = async () => {
  throw new NonRetryableError('A wrapped handler is the last on its route, so it cannot call next()')
}

/** Call it before the request is answered. The function that it gives runs an attempt with this request. */
export function executeWith(request: JobRequest, route: WrappedRoute): Execute {
  const defaults = responseDefaults(request.c)
  return async (tools) => {
    const captured = await tools.enter(() => runHandler(request, route, defaults, tools))
    route.onCaptured?.(request, tools.job, captured)
    return packResponse(captured.response)
  }
}

function runHandler(
  request: JobRequest,
  { handler, onError, defaultKey }: WrappedRoute,
  defaults: ResponseDefaults,
  { job: attempt, newWriter, saveCookies }: AttemptTools,
): Promise<Captured> {
  const what = `The response of job "${request.route.definition.name}"`
  const { job, failed, stop } = handlerJob(attempt)
  const c = handlerContext(request, job, defaultKey)
  applyDefaults(c, defaults)
  const edits = recordHeaderEdits(c)
  const varyInKey = request.variant?.names

  /** Adds what the handler has done beside its response. */
  function describe<Head extends Omit<StoredResponse, 'body'>>(head: Head): Head {
    if (Object.keys(edits).length > 0) head.edits = { ...edits }
    head.varyInKey = varyInKey
    head.variant = variantOf(c, head)
    return head
  }

  /** A submission's cookies are stored ahead of its response, which a client may get as it grows. */
  const keepCookies = (): Promise<void> => saveCookies(c.res.headers.getSetCookie())

  async function captureLive(): Promise<Captured> {
    if (request.submitted) await keepCookies()
    const writer = newWriter(what)
    const { ok, headers } = c.res
    // `streamText()` marks its response in this way.
    const chunked = headers.get('transfer-encoding') === 'chunked'
    const isText = ok && chunked && /^text\/plain\b/i.test(headers.get('content-type') ?? '')
    // Visitors whom the response's `Vary` will turn away may be waiting on this run too.
    const vary = headers.get('vary') ?? ''
    const isForAll = !defaultKey || varyingNames({ headers: { vary }, varyInKey }).length === 0
    const decoder = isText && isForAll ? new TextDecoder() : undefined
    const marks = isText && !headers.has('content-encoding') ? { isText } : {}
    const captured = await capture(c, what, writer, job.signal, {
      piece: decoder && ((bytes) => job.write(decoder.decode(bytes, { stream: true }))),
      slow(head, cookies) {
        request.ranAttempt = { id: job.id, attempt: job.attempt, cookies }
        // `compress()` leaves a response alone if it has this header, and would otherwise hold its pieces back.
        writer.goLive(
          describe({
            ...head,
            ...marks,
            headers: { ...head.headers, ...(chunked && { 'transfer-encoding': 'chunked' }) },
          }),
        )
      },
    })
    Object.assign(captured.response, marks)
    return captured
  }

  /** Gives nothing for a 5xx, which is a failure, but no throw for `onError` to hear of. */
  async function respondAndCapture(): Promise<Captured | undefined> {
    const returned = await handler(c, refuseNext)
    job.signal.throwIfAborted()
    if (typeof Object(returned).status === 'number' && Object(returned).headers)
      setResponse(c, returned as Response)
    else if (returned || !c.finalized) throw new NonRetryableError(`${what} is not a Response`)
    if (c.res.status < 500) return captureLive().catch(stopAndThrow)
    discard(c.res)
    return undefined
  }

  // Once its stream is cancelled, a handler's writes return at once. Only its signal ends a loop of them.
  function discard({ body }: Response): void {
    stop()
    body?.cancel().catch(() => {})
  }

  function stopAndThrow(error: unknown): never {
    stop()
    throw error
  }

  return runAsHandler(c, request.c, async () => {
    const captured = await Promise.race([failed, respondAndCapture()]).catch(async (thrown) => {
      // After a cancel or a timeout, a throw is only the handler stopping as it was told to.
      if (attempt.signal.aborted) throw thrown
      setResponse(
        c,
        await responseToError(c, request.submitted ? withoutQuotedBody(thrown) : thrown, onError, discard),
      )
      if (request.submitted) await keepCookies()
      return capture(c, what, newWriter(what), attempt.signal)
    })
    if (!captured) throw new Error(`${what} has status ${c.res.status}`)
    describe(captured.response)
    return captured
  })
}

/**
 * The handler's own `job`. Its `fail()` rejects `failed`, so that the error passes through `onError`. That may
 * take time, and may end the attempt with a page, so `stop()` aborts the handler's signal ahead of the attempt's.
 */
function handlerJob(attempt: Job): { job: Job; failed: Promise<never>; stop(): void } {
  const controller = new AbortController()
  let abortedBy: Job['abortedBy']
  function abort(by: Job['abortedBy'], reason: unknown): void {
    abortedBy ??= by
    controller.abort(reason)
  }
  const followAttempt = (): void => abort(attempt.abortedBy, attempt.signal.reason)
  if (attempt.signal.aborted) followAttempt()
  else attempt.signal.addEventListener('abort', followAttempt)

  const stop = (): void => abort('failure', abortBy('failure').reason)
  let reject: (error: unknown) => void
  const failed = new Promise<never>((_, rejectFailed) => {
    reject = rejectFailed
  })
  failed.catch(() => {})
  const job: Job = {
    ...attempt,
    signal: controller.signal,
    get abortedBy() {
      return abortedBy
    },
    fail(error) {
      reject(error)
      stop()
    },
  }
  return { job, failed, stop }
}

/** `JSON.parse` quotes its text in the error, which is stored and logged. A submission's body never may be. */
const withoutQuotedBody = (thrown: unknown): unknown =>
  thrown instanceof SyntaxError && thrown.message.endsWith('is not valid JSON')
    ? new SyntaxError('The text is not valid JSON')
    : thrown

/** Gives the page that an error stands for. If it stands for none, it is thrown again. */
async function responseToError(
  c: Context,
  thrown: unknown,
  onError: HandlerOptions['onError'],
  discard: (response: Response) => void,
): Promise<Response> {
  if (c.finalized) {
    // The handler had begun a response, whose headers Hono would lay over the new one.
    c.res = undefined
    c.finalized = false
  }
  let response: Response | undefined
  if (onError && thrown instanceof Error) {
    c.error = thrown
    response = await onError(thrown, c)
  } else if (typeof Object(thrown).getResponse === 'function') {
    const own: Response = Object(thrown).getResponse()
    response = c.newResponse(own.body, own)
  }
  // Our own refusals pass with time, so they are never stored as the page.
  const isTemporary = thrown instanceof LimitError || thrown instanceof UnavailableError
  if (response && response.status < 500 && !isTemporary) return response
  if (response) discard(response)
  throw thrown
}
