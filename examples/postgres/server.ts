import { setTimeout as sleep } from 'node:timers/promises'
import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import { html } from 'hono/html'
import { createWorkers } from 'hono-worker'
import { postgres } from 'hono-worker/postgres'
import pg from 'pg'

const STOCK = 10

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL })
// Without this listener, pg ends the process when Postgres restarts.
pool.on('error', (error) => console.warn(error.message))
await pool.query('create table if not exists orders (id uuid primary key, quantity int not null)')

const workers = createWorkers({ engine: postgres({ pool }) })

const invoice = workers.define('invoice', async (order: string, job) => {
  job.progress({ message: 'Writing the invoice' })
  await sleep(Number(process.env.STEP_MS ?? 5000))
  const { rows } = await pool.query('select quantity from orders where id = $1', [order])
  return `Invoice for ${rows[0].quantity} bolts, written by process ${process.pid}`
})

const app = new Hono()

app.get('/', (c) =>
  c.html(html`<!doctype html>
    <title>Bolts</title>
    <form method="post" action="/orders">
      <label>Bolts <input name="quantity" type="number" min="1" value="4" /></label>
      <button>Order</button>
    </form>`),
)

app.post('/orders', async (c) => {
  const quantity = Number((await c.req.parseBody()).quantity)
  if (!Number.isInteger(quantity) || quantity < 1 || quantity > STOCK)
    return c.text(`Order 1 to ${STOCK} bolts`, 400)
  const id = crypto.randomUUID()
  const tx = await pool.connect()
  let commits = false
  try {
    await tx.query('begin; lock table orders in exclusive mode')
    await tx.query('insert into orders values ($1, $2)', [id, quantity])
    await invoice.start(id, { tx })
    // If the order is rolled back, so is its job.
    commits = (await tx.query('select sum(quantity) from orders')).rows[0].sum <= STOCK
  } finally {
    await tx.query(commits ? 'commit' : 'rollback').finally(() => tx.release())
  }
  return commits ? c.redirect(`/invoices/${id}`, 303) : c.text('Out of stock', 409)
})

app.get(
  '/invoices/:order',
  async (c, next) => {
    const { rowCount } = await pool.query('select from orders where id::text = $1', [c.req.param('order')])
    return rowCount ? next() : c.notFound()
  },
  invoice.page({ input: (c) => c.req.param('order'), title: 'Your invoice' }),
  (c) => c.text(c.var.result),
)

const server = serve(
  { fetch: app.fetch, hostname: '127.0.0.1', port: Number(process.env.PORT ?? 3000) },
  ({ port }) => console.log(`Listening on http://127.0.0.1:${port}`),
)

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, async () => {
    server.close()
    await workers.close()
    await pool.end()
    if ('closeAllConnections' in server) server.closeAllConnections()
  })
}
