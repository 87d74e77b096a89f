import type { MiddlewareHandler, Next } from 'hono'
import { Core } from './core/core.js'
import { CORE } from './core/core-behind-workers.js'
import { listWorkers, snapshotOf } from './core/list-workers.js'
import { cancelAll, resetAll } from './core/reset-retry-by-filter.js'
import { send } from './core/send.js'
import { type DefinedJob, define } from './define.js'
import type { EngineFactory } from './engine/engine.js'
import type { Filter } from './engine/queries.js'
import { STATES, type WorkerState } from './engine/record.js'
import { defaultDatabase } from './engine/sqlite/location.js'
import { sqlite } from './engine/sqlite/store.js'
import { PAGE_DEFAULTS, PAGE_RULES, pageSettings } from './http/page-options.js'
import { SubmissionRoutes } from './http/submissions/middleware.js'
import type {
  HandlerOptions,
  HandlerResult,
  NoOthers,
  PageOptions,
  ResponseOf,
  WrapOptions,
  WrappedHandler,
} from './http/types.js'
import { wrap } from './http/wrap.js'
import * as settings from './jobs/defaults.js'
import { SCOPE_RULE, scopeDigest } from './jobs/identity.js'
import type {
  DefineOptions,
  IfReadable,
  JobFunction,
  JobOptions,
  Limits,
  ResultOf,
  Scope,
  Worker,
  WorkerEvent,
} from './jobs/types.js'
import * as is from './support/check-options.js'
import { untilReloaded } from './support/hot-reload.js'
import { consoleLogger, guarded, type Logger } from './support/logger.js'

/** Job and page options given here are the defaults for every job and page. */
export interface WorkersOptions extends JobOptions, PageOptions, HandlerOptions {
  /** The SQLite file, or `':memory:'`. Default: `.data/workers.db`. */
  database?: string
  /** Another engine in place of SQLite, from `hono-worker/redis` or `hono-worker/postgres`. */
  engine?: Engine
  /** How many jobs this process runs at once. Default: 16. */
  concurrency?: number
  /** With `false`, this process only enqueues defined jobs. It still runs wrapped handlers. Default: true. */
  run?: boolean
  /**
   * Milliseconds that a silent process keeps its jobs. Too short, and a job that blocks the event loop
   * is run again elsewhere. Default: 30 seconds.
   */
  lease?: number
  limits?: Limits
  /** pino, or anything like it. Default: warnings and errors go to the console. */
  logger?: Logger
}

/** What `redis()` and `postgres()` return. It has no public members. */
export interface Engine {
  readonly open: unknown
}

/** A Worker has to match all that is given. */
export interface WorkerFilter {
  /** The job's name. */
  name?: string
  /** As the route or the call gave it, such as a user's id, or `'public'`. */
  scope?: Scope
  /** One of the words that the job's `tags` option gave. */
  tag?: string
}

export interface ListOptions extends WorkerFilter {
  /** One state, or any of several. */
  state?: WorkerState | readonly WorkerState[]
  /** 1 to 1000. Default: 50. */
  limit?: number
  /** From the page before. */
  cursor?: string
  /** With `false`, results are left out, and not read. Default: true. */
  results?: boolean
}

export interface Workers {
  /**
   * Runs a slow GET handler once, behind a loading page, and serves its response from then on.
   * A POST, PUT, PATCH or DELETE is a submission: it runs once for whoever sent it, and needs `submissions()`.
   *
   * @example
   * app.get('/report', workers.wrap({ name: 'report', scope: 'public' }, async (c) => c.html(await report())))
   */
  wrap<C, Given extends unknown[]>(
    ...given: Given &
      [options: WrapOptions<C> & NoOthers<Given[0], WrapOptions>, handler: WrappedHandler<C, HandlerResult>]
  ): (c: C, next: Next) => Promise<ResponseOf<Given[1]>>
  /** The same, with the context's type given by hand. */
  wrap<C>(options: WrapOptions<C>, handler: WrappedHandler<C>): (c: C, next: Next) => Promise<Response>
  /**
   * Middleware that answers the GETs with which a submission is followed, and passes all other requests on.
   * Put it after every guard, and before any GET on the path.
   *
   * @example
   * app.use(auth, workers.submissions())
   * app.post('/import', workers.wrap({ name: 'import', scope: (c) => c.var.user.id }, importRows))
   */
  submissions(): MiddlewareHandler
  /** Defines a job that returns a Node `Readable`. Its callers get a `ReadableStream`. */
  define<Input = void, Result = unknown>(
    name: string,
    fn: JobFunction<Input, Result>,
    ...options: IfReadable<Awaited<Result>, [options?: DefineOptions<Input>], [notReadable: never]>
  ): DefinedJob<Input, ReadableStream<Uint8Array>>
  /**
   * Defines a job, which any process that defines it can run.
   *
   * @example
   * const sales = workers.define('sales', async (month: string, job) => totals(month))
   */
  define<Input = void, Result = unknown>(
    name: string,
    fn: JobFunction<Input, Result>,
    options?: DefineOptions<Input>,
  ): DefinedJob<Input, Awaited<Result>>
  /**
   * Defines a job whose module's default export runs in a thread.
   *
   * @example
   * const render = workers.define<typeof import('./render.js')>('render', new URL('./render.js', import.meta.url))
   */
  define<
    Module extends { default: JobFunction<never, unknown> } = { default: JobFunction<unknown, unknown> },
  >(
    name: string,
    module: URL,
    options?: DefineOptions<Parameters<Module['default']>[0]>,
  ): DefinedJob<Parameters<Module['default']>[0], ResultOf<Awaited<ReturnType<Module['default']>>>>
  /** A thread job, typed by its input and result. */
  define<Input, Result>(name: string, module: URL, options?: DefineOptions<Input>): DefinedJob<Input, Result>
  /** Gives any Worker that is still stored. */
  get(id: string): Promise<Worker | undefined>
  /**
   * Stops every queued or running Worker that matches, and gives how many.
   *
   * @example
   * await workers.cancel({ scope: user.id })
   */
  cancel(filter: WorkerFilter): Promise<number>
  /** Stops a Worker if it is queued or running, and gives it as it then is. */
  cancel(id: string): Promise<Worker | undefined>
  /**
   * Forgets every Worker that matches, and gives how many. Pages that were waiting get a new run.
   *
   * @example
   * await workers.reset({ name: 'statement', scope: user.id })
   */
  reset(filter: WorkerFilter): Promise<number>
  /** Forgets a Worker, so that the next hit runs its job anew. False if there was none. */
  reset(id: string): Promise<boolean>
  /**
   * Gives a value to the Worker's `job.waitFor(name)`, now or when it gets there. The first value under a name stays.
   * False if the Worker has finished, or is gone.
   *
   * @example
   * await workers.send(event.workerId, 'rendered', event.video)
   */
  send(id: string, name: string, value?: unknown): Promise<boolean>
  /** Stored Workers, newest first. `cursor` is set while there are more. Large results end a page early. */
  list(options?: ListOptions): Promise<{ items: Worker[]; cursor: string | undefined }>
  /** Calls `listener` when this process changes a Worker's state. Returns the function that stops that. */
  on(event: WorkerEvent, listener: (worker: Worker) => unknown): () => void
  /** Takes no new work, gives running jobs and downloads `timeout` milliseconds (8 seconds), and requeues the jobs that are left. */
  close(options?: { timeout?: number }): Promise<void>
}

const RULES: is.Rules<WorkersOptions> = {
  ...settings.JOB_RULES,
  ...PAGE_RULES,
  onError: is.func,
  database: is.text,
  engine: is.withMethods('an engine, such as redis({ url })', 'open'),
  run: is.flag,
  lease: is.finiteDuration(300),
  limits: is.object,
  logger: is.withMethods('an object with info, warn and error methods', 'info', 'warn', 'error'),
}

const FILTER_RULES: is.Rules<WorkerFilter> = { name: is.text, scope: SCOPE_RULE, tag: is.text }

const LIST_RULES: is.Rules<ListOptions> = {
  ...FILTER_RULES,
  state: is.rule(`one of ${STATES.join(', ')}, or an array of some`, (value) => {
    const states = [value].flat()
    return states.length > 0 && states.every((state) => STATES.includes(state as WorkerState))
  }),
  limit: is.wholeNumber(1, 1000),
  cursor: is.text,
  results: is.flag,
}

const ID_RULE = is.rule('a string', (value) => typeof value === 'string')

/** A filter whose part is `undefined` would match more than its caller meant, such as every user's Workers. */
function strictFilter(where: string, given: WorkerFilter): Filter {
  const { scope, ...filter } = is.checkOptions(where, given, FILTER_RULES)
  const parts = Object.entries(FILTER_RULES).filter(([name]) => name in given)
  if (parts.length === 0)
    throw new TypeError(`${where}: give an id, or at least one of "name", "scope" and "tag"`)
  for (const [name, rule] of parts) is.check(`${where}: "${name}"`, given[name as keyof WorkerFilter], rule)
  return scope === undefined ? filter : { ...filter, scope: scopeDigest(scope) }
}

/**
 * Opens the storage, migrating it if need be, and gives the object that jobs are tied to.
 *
 * @example
 * const workers = createWorkers({ ttl: 10 * 60_000 })
 */
export function createWorkers(given: WorkersOptions = {}): Workers {
  const where = 'createWorkers()'
  const { concurrency = settings.DEFAULT_CONCURRENCY, ...options } = is.checkOptions(where, given, RULES)
  if (options.engine && options.database)
    throw new TypeError(`${where}: give "database" or "engine", not both`)
  const limits = is.checkOptions(`${where}, in "limits"`, options.limits ?? {}, settings.LIMIT_RULES)
  const pageDefaults = pageSettings(where, PAGE_DEFAULTS, is.pick<PageOptions>(options, PAGE_RULES))

  const onReload = untilReloaded(`workers ${options.database}`, { mayBeCached: true })
  const factory =
    (options.engine as EngineFactory | undefined) ?? sqlite(options.database ?? defaultDatabase(options.run))
  const core = new Core({
    engine: factory,
    logger: guarded(options.logger ?? consoleLogger),
    concurrency,
    run: options.run ?? true,
    lease: options.lease && Math.ceil(options.lease),
    defaults: { ...settings.JOB_DEFAULTS, ...is.pick<JobOptions>(options, settings.JOB_RULES) },
    limits: settings.limitsFrom(limits, factory.streamSize),
  })
  onReload(() => void core.close(0))
  const { engine, actions, events } = core
  const submissions = new SubmissionRoutes(core, pageDefaults)
  const wrapDefaults = { page: pageDefaults, onError: options.onError, submissions }

  const workers: Workers = {
    wrap: (options: WrapOptions, handler: never) => wrap(core, wrapDefaults, options, handler) as never,

    submissions: () => submissions.middleware(),

    define: (name: string, body: JobFunction<never, unknown> | URL, options?: JobOptions) =>
      define(core, pageDefaults, name, body, options) as never,

    async get(id) {
      is.check('workers.get(): the id', id, ID_RULE)
      const record = await actions.get(id)
      return record && snapshotOf(core, record)
    },

    cancel: (async (what: string | WorkerFilter) => {
      if (is.object.accepts(what))
        return cancelAll(core, strictFilter('workers.cancel()', what as WorkerFilter))
      is.check('workers.cancel(): the id', what, ID_RULE)
      const record = await engine.transitions.cancel(what as string)
      return record && snapshotOf(core, record)
    }) as Workers['cancel'],

    reset: (async (what: string | WorkerFilter) => {
      if (is.object.accepts(what))
        return resetAll(core, strictFilter('workers.reset()', what as WorkerFilter))
      is.check('workers.reset(): the id', what, ID_RULE)
      return actions.reset(what as string)
    }) as Workers['reset'],

    async send(id, name, value) {
      is.check('workers.send(): the id', id, ID_RULE)
      return send(core, id, name, value)
    },

    async list(options = {}) {
      const { results = true, scope: _, ...query } = is.checkOptions('workers.list()', options, LIST_RULES)
      // A user who is missing must not be shown everyone's Workers.
      const scope = 'scope' in options ? scopeDigest(options.scope) : undefined
      return listWorkers(core, { limit: 50, ...query, scope }, results)
    },

    on(event, listener) {
      const stop = events.on(event, listener)
      untilReloaded(`listener ${event}`, { mayRepeat: true })(stop)
      return stop
    },

    async close(options = {}) {
      const { timeout } = is.checkOptions('workers.close()', options, { timeout: is.duration })
      await core.close(timeout ?? settings.DEFAULT_CLOSE_TIMEOUT)
    },
  }
  return Object.defineProperty(workers, CORE, { value: core })
}
