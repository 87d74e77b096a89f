// Compiled, never run. A wrapped handler has the response type of the bare one.
import { type Context, Hono } from 'hono'
import { hc } from 'hono/client'
import { createFactory } from 'hono/factory'
import { validator } from 'hono/validator'
import { createWorkers } from 'hono-worker'
import { follow } from 'hono-worker/client'
import { is } from './is.js'

const workers = createWorkers()
const options = { name: 'a', scope: 'public' } as const
const annotated = (c: Context) => c.json({ n: Math.random() }, 200)
const [made] = createFactory<{ Variables: { user: string } }>().createHandlers(async (c) =>
  c.json({ user: c.var.user }, 200),
)

const app = new Hono<{ Variables: { user: string } }>()
  .get(
    '/sync/:id',
    workers.wrap({ name: 'a', scope: (c) => c.var.user }, (c) =>
      c.json({ id: is<string>()(c.req.param('id')) }, 200),
    ),
  )
  .get(
    '/either',
    workers.wrap(options, async (c) =>
      c.var.job.attempt > 1 ? c.json({ n: 1 as number }, 200) : c.json({ why: c.var.user }, 404),
    ),
  )
  .get('/annotated', workers.wrap(options, annotated))
  .get('/made', workers.wrap(options, made))
  .get('/bare', made)
const client = hc<typeof app>('/')

is<{ id: string }>()(await (await client.sync[':id'].$get({ param: { id: '1' } })).json())
is<{ n: number }>()(await (await client.annotated.$get()).json())
const bare = await (await client.bare.$get()).json()
is<typeof bare>()(await (await client.made.$get()).json())

const either = await client.either.$get()
if (either.status === 200) is<{ n: number }>()(await either.json())
else is<{ why: string }>()(await either.json())

// The context may still be named by hand, and the outcome is still a Response.
const named = workers.wrap<Context>(options, (c) => c.text('named'))
declare const c: Context
export const responses: Response[] = [
  await named(c, async () => {}),
  await workers.wrap(options, annotated)(c, async () => {}),
]

hc<typeof app>('/', { fetch: follow })

// A submission keeps its input's type and its response's, and submissions() leaves the app's variables as they are.
const api = new Hono<{ Variables: { user: string } }>().use(workers.submissions()).post(
  '/plan',
  validator('json', (value) => ({ seats: Number(value.seats) })),
  workers.wrap({ name: 'plan', scope: (c) => is<string>()(c.var.user) }, (c) =>
    c.json({ price: Math.random() }, 201),
  ),
)
const { plan } = hc<typeof api>('/', { fetch: follow })
const planned = await plan.$post({ json: { seats: 3 } })
if (planned.status === 201) is<{ price: number }>()(await planned.json())
// @ts-expect-error
plan.$post({ json: { seats: 'three' } })
is<string | undefined>()((await workers.list({ state: ['queued', 'running'] })).items[0]?.url)
