import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import workers, { defined, work } from './jobs.js'

const app = new Hono()
app.use(async (c, next) => {
  await next()
  c.header('Served-By', String(process.pid))
})
app.get('/defined', defined.page({ cancellable: true }), (c) => c.html(c.var.result))
app.get(
  '/wrapped',
  workers.wrap({ name: 'wrapped', scope: 'public', key: () => 'one', cancellable: true }, async (c) =>
    c.html(await work(undefined, c.var.job)),
  ),
)
app.post('/cancel/:id', async (c) => c.json(await workers.cancel(c.req.param('id'))))
app.post('/reset/:id', async (c) => c.json(await workers.reset(c.req.param('id'))))

serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 }, ({ port }) =>
  console.log(`http://127.0.0.1:${port}`),
)
