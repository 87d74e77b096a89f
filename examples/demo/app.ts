import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { type Context, type Handler, Hono } from 'hono'
import { csrf } from 'hono/csrf'
import { LimitError, type Workers } from 'hono-worker'
import { dashboard } from 'hono-worker/dashboard'
import { metrics } from 'hono-worker/metrics'
import { Registry } from 'prom-client'
import { commentary } from './commentary.js'
import { imports } from './imports.js'
import * as pages from './pages.js'
import { REGIONS, regionReport, salesReport } from './sales.js'

const yearOf = (c: Context): number => Number(c.req.param('year'))

const file =
  (path: string | URL, type: string): Handler =>
  (c) =>
    c.body(readFileSync(path), 200, { 'Content-Type': type })

export function createApp(workers: Workers): Hono {
  const app = new Hono()
  app.use(csrf(), workers.submissions())
  app.get('/', (c) => c.html(pages.home()))
  app.get('/style.css', file(new URL('style.css', import.meta.url), 'text/css'))
  app.get(
    '/htmx.js',
    file(createRequire(import.meta.url).resolve('htmx.org/dist/htmx.min.js'), 'text/javascript'),
  )

  // One handler, without and with the wrapper.
  const report = async (c: Context): Promise<Response> =>
    c.html(pages.report(yearOf(c), await salesReport(yearOf(c), c.var.job)))
  const title = (c: Context): string => `Sales in ${yearOf(c)}`
  app.get('/plain/:year', report)
  app.get('/report/:year', workers.wrap({ name: 'report', scope: 'public', title, retries: 1 }, report))

  // A streamed response, shown on the loading page, or held and sent to everyone as it is made.
  app.get('/commentary/:year', workers.wrap({ name: 'commentary', scope: 'public', title }, commentary))
  app.get('/stream/:year', workers.wrap({ name: 'stream', scope: 'public', hold: true }, commentary))

  // A handler that reports nothing. Each visit runs it again, so the second has a time left.
  app.get(
    '/quiet/:year',
    workers.wrap({ name: 'quiet', scope: 'public', title, ttl: 0 }, async (c) =>
      c.html(pages.report(yearOf(c), await salesReport(yearOf(c)))),
    ),
  )

  // A defined job, behind a download and a form.
  const sales = workers.define('sales', salesReport, { maxActivePerScope: 1 })
  app.get('/export/:year', sales.page({ input: yearOf, title: 'Preparing your export' }), (c) =>
    c.body(pages.csv(c.var.result), 200, {
      'Content-Type': 'text/csv',
      'Content-Disposition': `attachment; filename="sales-${yearOf(c)}.csv"`,
    }),
  )

  // A real app has a user's id here.
  const scope = (): string => 'the one visitor'
  app.post('/runs', async (c) => {
    const { year, delay } = await c.req.parseBody()
    try {
      const worker = await sales.start(Number(year), {
        scope: scope(),
        delay: Math.max(Number(delay) || 0, 0) * 1000,
      })
      return c.redirect(`/runs/${worker.id}`, 303)
    } catch (error) {
      if (error instanceof LimitError && error.activeId) return c.redirect(`/runs/${error.activeId}`, 303)
      throw error
    }
  })
  app.get('/runs/:id', sales.page({ id: (c) => c.req.param('id'), scope, title: 'Your report' }), (c) =>
    c.html(pages.report('your year', c.var.result)),
  )

  app.route('/imports', imports(workers, scope))

  const inThread = workers.define<typeof import('./in-thread.js')>(
    'sales-in-thread',
    new URL('in-thread.js', import.meta.url),
  )
  app.get('/thread/:year', inThread.page({ input: yearOf, title }), (c) =>
    c.html(pages.report(yearOf(c), c.var.result)),
  )

  // Panels, and pages that are ready before the visit. Two run at a time, so the others show their place in the queue.
  const regional = workers.define(
    'region',
    ({ year, region }: { year: number; region: string }, job) => regionReport(year, region, job),
    {
      concurrency: 2,
      ttl: 30_000,
      staleWhileRevalidate: 3_600_000,
    },
  )
  regional.schedule({ year: 2025, region: 'North' }, { every: 600_000 })
  app.get('/panels/:year', (c) => c.html(pages.panels(yearOf(c))))
  app.get(
    `/region/:year/:region{${REGIONS.join('|')}}`,
    regional.page({
      input: (c) => ({ year: yearOf(c), region: c.req.param('region') }),
      title: (c) => c.req.param('region'),
      cancellable: false,
    }),
    (c) => {
      if (c.req.header('hx-request')) return c.html(pages.panel(c.var.result))
      const note = `Worked out ${Math.round(c.var.resultAge / 1000)} seconds ago.`
      return c.html(pages.report(yearOf(c), [c.var.result], note))
    },
  )

  // The demo listens on loopback alone. A real app checks here that the visitor is an administrator.
  app.route('/admin/workers', dashboard(workers, { authorize: () => true }))
  const registry = new Registry()
  metrics(workers, { registry })
  app.get('/metrics', async (c) => c.text(await registry.metrics()))

  return app
}
