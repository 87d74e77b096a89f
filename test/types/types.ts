// Compiled, never run. Each line either has the type that it claims, or the error that it expects.
import { Readable } from 'node:stream'
import { type Context, type Handler, Hono } from 'hono'
import { html } from 'hono/html'
import { validator } from 'hono/validator'
import type { DefinedJob } from 'hono-worker'
import { createWorkers, type Job, type LoadingView, type Worker } from 'hono-worker'
import { is } from './is.js'

type AppEnv = { Variables: { user: { id: string } }; Bindings: { REGION: 'eu' } }
type Totals = { total: number; at: Date }

const app = new Hono<AppEnv>()
const workers = createWorkers({ title: (c) => c.req.path })

// wrap: path params, the app's Env and c.var.job, in the handler and in the options.
app.get(
  '/report/:month',
  workers.wrap(
    {
      name: 'report',
      scope: (c) => is<string>()(c.var.user.id),
      key: (c) => is<string>()(c.req.param('month')),
      title: (c) => is<'eu'>()(c.env.REGION),
      loading: (view, c) => html`${is<LoadingView>()(view).status} ${is<string>()(c.var.user.id)}`,
    },
    async (c) => {
      is<string>()(c.req.param('month'))
      is<string>()(c.var.user.id)
      is<'eu'>()(c.env.REGION)
      is<Job>()(c.var.job)
      is<number>()(await c.var.job.step('one', async () => 1))
      // @ts-expect-error no such variable
      c.var.nobody
      return c.text('done')
    },
  ),
)

// Handlers that exist already.
const annotated = (c: Context<AppEnv>) => c.text(c.var.user.id)
const declared: Handler<AppEnv, '/b/:id'> = async (c) => c.text(c.req.param('id'))
app.get('/a', workers.wrap({ name: 'a', scope: (c) => is<string>()(c.var.user.id) }, annotated))
app.get('/b/:id', workers.wrap({ name: 'b', scope: 'public' }, declared))
app.get(
  '/c',
  validator('query', () => ({ n: 1 })),
  workers.wrap({ name: 'c', scope: 'public' }, (c) => c.json(c.req.valid('query').n)),
)
const apart = workers.wrap({ name: 'd', scope: 'public' }, (c) => c.text(is<Job>()(c.var.job).id))
app.get('/d', apart)

// @ts-expect-error scope is required
workers.wrap({ name: 'e' }, annotated)
// @ts-expect-error a scope is 'public' or a function
workers.wrap({ name: 'e', scope: 'ada' }, annotated)
// @ts-expect-error a handler gives a Response
workers.wrap({ name: 'e', scope: 'public' }, () => 'text')

// define: input and result.
const sales = workers.define('sales', async (input: { month: string }, job): Promise<Totals> => {
  is<Job>()(job)
  return { total: input.month.length, at: new Date() }
})
const rank = workers.define('rank', (total: number) => [total])
const plain = workers.define('plain', () => 'no input')

is<Totals>()(await sales.wait({ month: 'May' }))
is<Worker<Totals>>()(await sales.start({ month: 'May' }, { scope: 7, delay: 1 }))
is<Worker<Totals> | undefined>()(await sales.get({ month: 'May' }))
is<string>()(await plain.wait())
// @ts-expect-error the wrong input
await sales.start({ month: 5 })
// @ts-expect-error cron or every, not both
sales.schedule({ month: 'May' }, { cron: '* * * * *', every: 1 })

// page: the input from the route, and the result in the next handler.
app.get(
  '/sales/:month',
  sales.page({
    input: (c) => ({ month: is<string>()(c.req.param('month')) }),
    scope: (c) => is<string>()(c.var.user.id),
  }),
  (c) => {
    is<Totals>()(c.var.result)
    is<number>()(c.var.resultAge)
    is<string>()(c.req.param('month'))
    return c.text(is<string>()(c.var.user.id))
  },
)
app.get(
  '/both/:month',
  sales.page({ input: (c) => ({ month: c.req.param('month') }), as: 'totals' }),
  rank.page({ input: (c) => c.var.totals.total }),
  (c) => c.json([is<Totals>()(c.var.totals).total, is<number[]>()(c.var.result)]),
)
app.get('/runs/:id', sales.page({ id: (c) => is<string>()(c.req.param('id')) }), (c) =>
  c.json(is<Totals>()(c.var.result)),
)
app.get('/plain', plain.page(), (c) => c.text(is<string>()(c.var.result)))
app.get('/titled', plain.page({ title: 'Wait' }), (c) => c.text(is<string>()(c.var.result)))

// @ts-expect-error the wrong input
sales.page({ input: () => ({ month: 5 }) })
// @ts-expect-error this job needs an input or an id
sales.page({ title: 'Wait' })
// @ts-expect-error this job needs an input or an id
sales.page()
// @ts-expect-error no such option
plain.page({ titel: 'Wait' })

// Thread jobs, typed by their module or by hand.
const url = new URL('file:///job.js')
const fromModule = workers.define<{ default: (width: number, job: Job) => Promise<Uint8Array> }>(
  'thread',
  url,
)
is<Uint8Array>()(await fromModule.wait(640))
// @ts-expect-error the wrong input
await fromModule.wait('wide')
is<string>()(await workers.define<number, string>('by-hand', url).wait(1))

workers.on('failed', (worker) => is<Worker>()(worker))
// @ts-expect-error no such event
workers.on('done', () => {})
// @ts-expect-error no such option
workers.wrap({ name: 'e', scope: 'public', titel: 'Wait' }, annotated)

// tags, and the two kinds of reset.
workers.define('tagged', (input: { user: string }) => input.user, {
  tags: (input) => [is<string>()(input.user)],
})
app.get(
  '/tagged/:id',
  workers.wrap({ name: 'f', scope: 'public', tags: (c) => [is<string>()(c.req.param('id'))] }, annotated),
)
is<number>()(await workers.reset({ tag: 'a' }))
is<boolean>()(await workers.reset('an id'))

// A job that returns a Readable gives a ReadableStream. Others keep their types, in generic code too.
is<ReadableStream<Uint8Array>>()(
  await workers.define('rows', async (n: number) => Readable.from([n]), { ttl: 1 }).wait(1),
)
;(await workers.define('parsed', () => JSON.parse('{}')).wait()).anything
export const generic = <I, R>(fn: (input: I) => R): DefinedJob<I, Awaited<R>> => workers.define('generic', fn)
