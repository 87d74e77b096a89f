import { Hono } from 'hono'
import { heading, interleaved, line, printAll, printRatio, spread } from '../support/figures.js'
import { hitRate, listen, PAGE, requestFor } from '../support/http.js'
import { openWorkers, QUEUES } from '../support/queues.js'

const DURATION = 1500

const ROUTES = {
  bare: () => [(c) => c.html(PAGE)],

  wrap: async (place) => [
    (await openWorkers(place)).wrap({ name: 'report', scope: 'public' }, (c) => c.html(PAGE)),
  ],

  async page(place) {
    const job = (await openWorkers(place)).define('report', () => PAGE)
    return [job.page({ input: (c) => ({ month: c.req.param('month') }) }), (c) => c.html(c.var.result)]
  },

  async getJob(place) {
    const { promise, resolve } = deferred()
    const { queue } = await QUEUES.bullmq(place, () => PAGE, { concurrency: 1, onStored: resolve })
    await queue.add('job', {}, { jobId: 'may' })
    await promise
    return [async (c) => c.html((await queue.getJob(c.req.param('month'))).returnvalue)]
  },
}

function deferred() {
  let resolve
  const promise = new Promise((given) => {
    resolve = given
  })
  return { promise, resolve }
}

export async function subject(route, place) {
  const app = new Hono().get('/report/:month', ...(await ROUTES[route](place)))
  const port = await listen(app)
  const first = await app.request('http://bench.test/report/may', { headers: { Prefer: 'wait=10' } })
  if ((await first.text()) !== PAGE) throw new Error(`The ${route} route does not give the page`)
  return { port: () => port }
}

export default async function hits(scratch) {
  heading('Hits a second on a finished 2 KB page')
  const redis = await scratch.redis()
  const request = requestFor('/report/may')
  const busy = []

  async function server(route, place) {
    const call = await scratch.subject(import.meta.url, route, place)
    const port = await call('port')
    return async () => {
      const before = await call('cpu')
      const rate = await hitRate(port, () => request, DURATION)
      busy.push((((await call('cpu')) - before) / DURATION) * 100)
      return rate
    }
  }

  const samples = await interleaved(9, {
    'bare Hono': await server('bare'),
    'wrap, SQLite': await server('wrap', scratch.file()),
    'page, SQLite': await server('page', scratch.file()),
    'BullMQ getJob': await server('getJob', redis),
    'wrap, Redis': await server('wrap', redis),
    'page, Redis': await server('page', redis),
  })
  printAll(samples, '/s')
  for (const route of ['wrap', 'page']) printRatio(samples, `${route}, SQLite`, 'bare Hono', 'at least 0.8')
  for (const route of ['wrap', 'page']) printRatio(samples, `${route}, Redis`, 'BullMQ getJob', 'at least 1')
  line("the servers' use of a core", spread(busy, '%'))
}
