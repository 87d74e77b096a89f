import { availableParallelism } from 'node:os'
import type { Core } from './core/core.js'
import { snapshotOf } from './core/list-workers.js'
import { page } from './http/page-middleware.js'
import { PAGE_RULES, type PageSettings } from './http/page-options.js'
import { withErrorPage } from './http/too-large-page.js'
import type { Checked, JobPageOptions, PageMiddleware } from './http/types.js'
import { JOB_RULES, NAME_RULE } from './jobs/defaults.js'
import { type Definition, identityOf, type WorkerIdentity } from './jobs/definition.js'
import { PUBLIC, scopeDigest } from './jobs/identity.js'
import { scheduleOf } from './jobs/schedule.js'
import type { DefineOptions, JobFunction, Scope, Timing, Worker } from './jobs/types.js'
import { onMainThread } from './runner/run-on-main-thread.js'
import { inThreads } from './runner/threads/pool.js'
import {
  check,
  checkOptions,
  either,
  finiteDuration,
  flag,
  func,
  object,
  type Rule,
  refuseMisplaced,
  rule,
} from './support/check-options.js'
import { untilReloaded } from './support/hot-reload.js'

interface InScope {
  /** Who shares the Worker. Leave it out for everyone; an explicit `undefined` is an error. */
  scope?: Scope
}

interface RunOptions extends InScope {
  /** For a job that is an action: never reuses a finished run. It still joins an unfinished one. Default: false. */
  rerun?: boolean
}

interface StartOptions extends RunOptions {
  /** A new Worker waits this many milliseconds before it can run. */
  delay?: number
  /** On Postgres: the app's open transaction. The Worker exists if and when that commits. */
  tx?: object
}

interface WaitOptions extends RunOptions {
  /** Ends the wait, not the job. */
  signal?: AbortSignal
}

/** What `workers.define()` returns. Each call names a Worker by the job's input and a scope. */
export interface DefinedJob<Input, Result> {
  /**
   * Middleware that shows the loading page until the result is there, then passes it to the next handler.
   *
   * @example
   * app.get('/sales/:month', sales.page({ input: (c) => c.req.param('month') }), (c) => c.json(c.var.result))
   */
  page<C, const Options>(
    options: Options & JobPageOptions<C, Input> & Checked<Options, Input>,
  ): PageMiddleware<C, Options, Result>
  page(...noInput: undefined extends Input ? [] : [never]): PageMiddleware<unknown, unknown, Result>
  /** Gives the Worker, new or already there. */
  start(input: Input, options?: StartOptions): Promise<Worker<Result>>
  /** Gives the Worker, unless there is none or it has expired. */
  get(input: Input, options?: InScope): Promise<Worker<Result> | undefined>
  /** Starts the job if need be, and resolves to its result. */
  wait(input: Input, options?: WaitOptions): Promise<Result>
  /** Stops the Worker if it is queued or running, and gives it as it then is. */
  cancel(input: Input, options?: InScope): Promise<Worker<Result> | undefined>
  /** Forgets the Worker, so that the next hit runs the job anew. False if there was none. */
  reset(input: Input, options?: InScope): Promise<boolean>
  /**
   * Runs the job again and again, so that its page is always ready. Call it at start-up.
   *
   * @example
   * sales.schedule({ month: 'current' }, { cron: '0 6 * * *', timezone: 'Europe/Paris' })
   */
  schedule(input: Input, options: Timing & InScope): void
}

const BODY_RULE = either(
  func,
  rule("a module's URL", (value) => value instanceof URL),
)
const DEFINE_RULES = { ...JOB_RULES, tags: func, meta: func }
const START_RULES = { rerun: flag, delay: finiteDuration(0), tx: either(object, func) }
const WAIT_RULES = { rerun: flag, signal: rule('an AbortSignal', (value) => value instanceof AbortSignal) }

export function define<Input, Result>(
  core: Core,
  pageDefaults: PageSettings,
  name: string,
  body: JobFunction<Input, Result> | URL,
  given: DefineOptions<Input> = {},
): DefinedJob<Input, Result> {
  check('define(): the name', name, NAME_RULE)
  check(`define() of job "${name}": the second argument`, body, BODY_RULE)
  refuseMisplaced(`define() of job "${name}"`, given, PAGE_RULES, 'page()')
  const { tags, meta, ...options } = checkOptions(`define() of job "${name}"`, given, DEFINE_RULES)
  const { limits, defaults } = core.options
  const definition: Definition = {
    name,
    kind: 'defined',
    limits,
    settings: { ...defaults, ...options },
    tagsOf: tags,
    metaOf: meta,
  }
  if (body instanceof URL) {
    definition.settings.concurrency = options.concurrency ?? availableParallelism()
    Object.assign(definition, inThreads(name, body, limits.resultSize, core.logger))
  } else {
    definition.execute = onMainThread(name, body, limits.resultSize)
  }
  core.register(definition)
  const { actions, engine } = core

  /** Checks a call's options, apart from those that `rules` leaves to the callee. */
  function identify(
    call: string,
    input: Input,
    options: InScope | undefined,
    rules?: Record<string, Rule>,
  ): WorkerIdentity | Promise<WorkerIdentity> {
    if (options === undefined) return identityOf(definition, '', input)
    checkOptions(`${call}() of job "${name}"`, options, { scope: rule('anything', () => true), ...rules })
    return identityOf(definition, scopeDigest('scope' in options ? options.scope : PUBLIC, name), input)
  }

  async function wait(input: Input, options?: WaitOptions): Promise<Result> {
    try {
      const identity = identify('wait', input, options, WAIT_RULES)
      const record = await actions.wait(identity, options)
      return (await core.results.load(record))() as Result
    } catch (error) {
      throw withErrorPage(error, pageDefaults)
    }
  }

  return {
    page: (options: object = {}) => page(core, definition, pageDefaults, options) as never,

    async start(input, options) {
      try {
        const { delay, rerun, tx } = options ?? {}
        if (tx && !engine.within)
          throw new TypeError(
            `start() of job "${name}": option "tx" needs the engine from hono-worker/postgres`,
          )
        const identity = identify('start', input, options, START_RULES)
        const prepared = actions.prepare(identity, { delay, rerun, inTransaction: !!tx })
        const request = prepared instanceof Promise ? await prepared : prepared
        if (!tx || !engine.within) return snapshotOf(core, await actions.startPrepared(request))
        return await engine.within(tx, async () =>
          snapshotOf<Result>(core, await actions.startPrepared(request)),
        )
      } catch (error) {
        throw withErrorPage(error, pageDefaults)
      }
    },

    async get(input, options) {
      const record = await actions.current(await identify('get', input, options))
      return record && snapshotOf(core, record)
    },

    wait: (input, options) => core.runner.handOut(wait(input, options)),

    async cancel(input, options) {
      const record = await actions.cancel(await identify('cancel', input, options))
      return record && snapshotOf(core, record)
    },

    reset: async (input, options) => actions.resetIdentity(await identify('reset', input, options)),

    schedule(input, options) {
      check(`schedule() of job "${name}": options`, options, object)
      const { scope, ...timing } = options
      const identity = identify('schedule', input, 'scope' in options ? { scope } : undefined)
      const schedule = scheduleOf(identity, timing)
      let withdrawn = false
      untilReloaded(`schedule ${name} ${scope} ${schedule.input} ${JSON.stringify(timing)}`, {
        mayRepeat: true,
      })(() => {
        withdrawn = true
      })
      engine.schedule({
        ...schedule,
        settleIn: actions.versions.pageMaker(identity as WorkerIdentity, schedule),
        isWithdrawn: () => withdrawn || core.definitions.get(name) !== definition,
      })
    },
  }
}
