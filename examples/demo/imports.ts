// Upload a CSV, watch it being processed, and download the outcome.
import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { stream } from 'hono/streaming'
import { validator } from 'hono/validator'
import type { Job, Workers } from 'hono-worker'

/** Stands for a slow look-up, such as a call to a tax service. */
const TIME_FOR_A_ROW = 10

/** Adds a total to each line of `item,quantity,price`. */
async function* withTotals(file: File, job: Job): AsyncGenerator<string> {
  const [heading, ...rows] = (await file.text()).split(/\r\n|\r|\n/).filter((line) => line.trim())
  yield `${heading ?? 'item,quantity,price'},total\n`
  for (const [done, row] of rows.entries()) {
    job.progress({ done, total: rows.length, message: `Pricing ${file.name}` })
    await sleep(TIME_FOR_A_ROW, undefined, { signal: job.signal })
    const [quantity, price] = row.split(',').slice(-2).map(Number)
    const total = Number(quantity) * Number(price)
    yield `${row},${Number.isFinite(total) ? total.toFixed(2) : 'not a number'}\n`
  }
}

const sample = (): string =>
  [
    'item,quantity,price',
    ...Array.from({ length: 500 }, (_, n) => `Part ${n},${(n % 7) + 1},${n % 40}.50`),
  ].join('\n')

const asFile = (name: string): Record<string, string> => ({
  'Content-Type': 'text/csv',
  'Content-Disposition': `attachment; filename="${name}"`,
})

export function imports(workers: Workers, scope: () => string): Hono {
  const app = new Hono()
  app.get('/sample.csv', (c) => c.body(sample(), 200, asFile('orders.csv')))
  app.post(
    '/',
    validator('form', ({ file }, c) => (file instanceof File ? { file } : c.text('Choose a file', 400))),
    workers.wrap({ name: 'pricing', scope, title: 'Pricing your orders' }, (c) => {
      const { job } = c.var
      for (const [name, value] of Object.entries(asFile('priced.csv'))) c.header(name, value)
      return stream(
        c,
        async (out) => {
          for await (const line of withTotals(c.req.valid('form').file, job)) await out.write(line)
        },
        async (error) => job.fail(error),
      )
    }),
  )
  return app
}
