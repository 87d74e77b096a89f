// `workers.submissions()`: answers the GETs for a submission, and notes of each POST what such a GET will have.
import type { Context, Next } from 'hono'
import { matchedRoutes } from 'hono/route'
import { RUN_PARAMETER } from '../../../views/protocol.js'
import type { Core } from '../../core/core.js'
import type { WorkerRecord } from '../../engine/record.js'
import type { Definition } from '../../jobs/definition.js'
import { problem } from '../../support/errors.js'
import { handleRequest } from '../handle-request.js'
import type { Route } from '../job-request.js'
import type { PageSettings } from '../page-options.js'
import { NO_SUCH_WORKER } from '../pending/json.js'
import { ourParameter } from '../urls.js'

type Middleware = (c: Context, next: Next) => Promise<Response | undefined>

/** How far a request has got among the `submissions()` of one `createWorkers()`. */
export interface Passage {
  /** How many it has come to. */
  depth: number
  /** Which the last of them is, by the order in which they were made. */
  place: number
  /** Its variables there. */
  variables: Record<string | symbol, unknown>
}

/** The route at which one submission of a job is followed. */
type RouteFor = (record: WorkerRecord) => Route

const ALL_MIDDLEWARE = new WeakSet<object>()
const ANSWERED = new WeakSet<Context>()

function answer(route: Route, c: Context, next: Next): Promise<Response> {
  ANSWERED.add(c)
  return handleRequest(route, c, next)
}

const isOneOfOursAhead = (c: Context): boolean =>
  matchedRoutes(c)
    .slice(c.req.routeIndex + 1)
    .some(({ handler }) => ALL_MIDDLEWARE.has(handler))

/** Joins the wrapped routes of one `createWorkers()` to its `submissions()`. */
export class SubmissionRoutes {
  readonly #core: Core
  readonly #page: PageSettings
  readonly #routes = new WeakMap<Definition, RouteFor>()
  readonly #passages = new WeakMap<Context, Passage>()
  #made = 0

  constructor(core: Core, page: PageSettings) {
    this.#core = core
    this.#page = page
  }

  add(definition: Definition, routeFor: RouteFor): void {
    this.#routes.set(definition, routeFor)
  }

  passageOf(c: Context): Passage | undefined {
    return this.#passages.get(c)
  }

  middleware(): Middleware {
    const place = this.#made++
    const submissions: Middleware = async (c, next) => {
      const isGet = c.req.method === 'GET' || c.req.method === 'HEAD'
      if (!isGet && matchedRoutes(c)[c.req.routeIndex]?.method !== 'ALL')
        throw new TypeError(
          'workers.submissions() has to see the GETs that follow a submission. Add it with app.use()',
        )
      const id = isGet ? ourParameter(c.req.url, RUN_PARAMETER) : undefined
      if (!isGet || id !== undefined) {
        const passage = { depth: (this.passageOf(c)?.depth ?? 0) + 1, place, variables: c.var }
        this.#passages.set(c, passage)
        if (id !== undefined) return this.#follow(c, next, id, passage)
      }
      await next()
      return undefined
    }
    ALL_MIDDLEWARE.add(submissions)
    return submissions
  }

  async #follow(
    c: Context,
    next: Next,
    id: string,
    { depth, place }: Passage,
  ): Promise<Response | undefined> {
    let record: WorkerRecord | undefined
    try {
      record = id ? await this.#core.actions.get(id) : undefined
    } catch (error) {
      return answer(
        this.#routeToNothing(() => Promise.reject(error)),
        c,
        next,
      )
    }
    const submission = record?.extras.submission
    const definition = record && this.#core.definitions.get(record.name)
    const routeFor = definition && this.#routes.get(definition)
    if (!record || !routeFor || submission?.path !== c.req.path) {
      // It may be a submission of another `createWorkers()`.
      return isOneOfOursAhead(c) ? this.#passOn(c, next) : answer(this.#routeToNothing(), c, next)
    }
    // The POST passed guards that this request has yet to pass.
    if (depth < submission.depth || place !== submission.place) return this.#passOn(c, next)

    const { params } = submission
    const param = (name?: string): unknown => (name ? params[name] : { ...params })
    Object.defineProperty(c.req, 'param', { value: param, configurable: true })
    return answer(routeFor(record), c, next)
  }

  /** A guard may turn the request away. The path's own GET must not answer it. */
  async #passOn(c: Context, next: Next): Promise<undefined> {
    await next()
    if (ANSWERED.has(c) || !c.res.ok) return
    c.res = undefined
    c.res = problem(404, NO_SUCH_WORKER)
  }

  /** Without a Worker no job is known, so the page has the options of `createWorkers()`. */
  #routeToNothing(identify: Route['identify'] = async () => ({ id: undefined, scope: '' })): Route {
    const { defaults: settings, limits } = this.#core.options
    return {
      core: this.#core,
      definition: { name: 'submissions', kind: 'wrapped', settings, limits },
      page: this.#page,
      personal: true,
      identify,
      sendResult() {},
    }
  }
}
