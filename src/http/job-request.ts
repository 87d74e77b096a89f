import type { Context, Next } from 'hono'
import type { Core } from '../core/core.js'
import type { WorkerRecord } from '../engine/record.js'
import type { Definition, WorkerIdentity } from '../jobs/definition.js'
import { currentAsyncContext } from '../support/async-context.js'
import { type ClientType, clientTypeOf, isSubmission } from './client-type.js'
import type { PageSettings } from './page-options.js'
import { type ReceivedCommand, readCommand } from './read-command.js'

export type Identified = WorkerIdentity | { id: unknown; scope: string }

/** What `wrap` or `page` knows about its route. */
export interface Route {
  core: Core
  definition: Definition
  page: PageSettings
  /** Its pages are for one scope or one id, and must stay out of shared caches. */
  personal: boolean
  /** Calls the app's `scope`, `key`, `input` or `id` functions, to say which Worker a request means. */
  identify(request: JobRequest): Identified | Promise<Identified>
  /**
   * Only a wrapped handler needs a request to run with. Call this before the request is answered. The function
   * that it gives lets the runner run a Worker with this request, if that Worker is queued.
   */
  lendRequest?(request: JobRequest): (record: WorkerRecord) => void
  /** If the request must not get this run's result, gives the key of the Worker that it has instead. */
  variantKey?(request: JobRequest, record: WorkerRecord): string | undefined
  /** Only for submissions, which have no Retry: the page from which one can be sent again. */
  formUrl?(request: JobRequest): string | undefined
  /** Makes the real page from a Worker that has succeeded or is streaming, and leaves it in `c.res`. */
  sendResult(request: JobRequest, record: WorkerRecord, next: Next): void | Promise<void>
}

/** What middleware has named in `Vary` for one request, and what that adds to its key. */
export interface MiddlewareVariant {
  names: string
  suffix: string
}

/** Several jobs may stand on one route, each behind a `.page()`. This is how far a request has got. */
interface Chain {
  /** The finished runs that it has passed, in order. */
  ids: string[]
  /** One of the jobs answered in place of the real page. */
  stopped: boolean
}

const CHAIN = Symbol('chain')

function chainOf(c: Context & { [CHAIN]?: Chain }): Chain {
  c[CHAIN] ??= { ids: [], stopped: false }
  return c[CHAIN]
}

/** One request to one job's route, with all that has to be noted at the moment it arrives. */
export class JobRequest {
  readonly c: Context
  readonly route: Route
  /** A wrapped handler runs in this, however much later that is. */
  readonly asyncContext = currentAsyncContext()
  /** Which of the matched routes is ours. Hono 5 moves `c.req.routeIndex` on once we have answered. */
  readonly routeIndex: number
  readonly command: ReceivedCommand | undefined
  readonly chain: Chain
  /** How many jobs come before this one on the route. */
  readonly chainIndex: number
  /** Set for a wrapped route with no `key`, if middleware has set `Vary`. */
  variant: MiddlewareVariant | undefined
  /** The ids in the result cookie of the tab whose reload this is. */
  reloadedIds: string[] | undefined
  /** What `isHeld` has decided, unless the request has to be held for a variant's sake. */
  held: boolean | Promise<boolean> | undefined
  /** Its Worker was reset while it waited, so no handler may run with it. */
  outdated = false
  /** The attempt that ran a wrapped handler with this request, and the cookies that the handler set. */
  ranAttempt: { id: string; attempt: number; cookies: string[] } | undefined

  /** Set for a submission: what its handler's request is made from. */
  submitted: { url: string; method: string; body: Uint8Array<ArrayBuffer> | null } | undefined

  constructor(c: Context, route: Route) {
    this.c = c
    this.route = route
    this.routeIndex = c.req.routeIndex
    this.command = isSubmission(c.req) ? undefined : readCommand(c)
    this.chain = chainOf(c)
    this.chainIndex = this.chain.ids.length
  }

  get client(): ClientType {
    return clientTypeOf(this.c, this.command)
  }

  /** Whether the result is the one that the handler made with this very request. */
  made({ id, attempt }: WorkerRecord): boolean {
    return this.ranAttempt?.id === id && this.ranAttempt.attempt === attempt
  }

  /** The client is the app's own htmx, which swaps the response into its page. */
  get isHtmx(): boolean {
    return this.client === 'panel' || this.client === 'boosted'
  }

  /** The client is a whole page in a browser, which reaches the real page by navigating. */
  get navigates(): boolean {
    return this.client === 'browser' || this.client === 'script'
  }
}
