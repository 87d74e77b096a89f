import { Hono } from 'hono'
import { heading, interleaved, pluck, printAll, printRatio } from '../support/figures.js'
import { listen, PAGE, requestFor, sendHits } from '../support/http.js'
import { engines, sized } from '../support/options.js'
import { openWorkers, QUEUES } from '../support/queues.js'

const DURATION = 500

/** What each engine's routes are compared with: a name, and one of `ROUTES`. */
const PEERS = {
  SQLite: ['bare Hono', 'bare'],
  Redis: ['BullMQ getJob', 'getJob'],
  Postgres: ['one select', 'select'],
}

const ROUTES = {
  bare: () => [(c) => c.html(PAGE)],

  wrap: async (place) => [
    (await openWorkers(place)).wrap({ name: 'wrapped', scope: 'public' }, (c) => c.html(PAGE)),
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

  async select(place) {
    const { default: pg } = await import('pg')
    const pool = new pg.Pool({ connectionString: place })
    await pool.query('create table pages (month text primary key, html text)')
    await pool.query('insert into pages values ($1, $2)', ['may', PAGE])
    const read = (month) => pool.query('select html from pages where month = $1', [month])
    return [async (c) => c.html((await read(c.req.param('month'))).rows[0].html)]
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
  const request = requestFor('/report/may')
  const servers = {}
  for (const [engine, storage] of engines) {
    const server = storage === 'file' ? undefined : await scratch[storage]()
    for (const [name, route] of [PEERS[engine], [`wrap, ${engine}`, 'wrap'], [`page, ${engine}`, 'page']]) {
      servers[name] = await scratch.subject(import.meta.url, route, server ?? scratch.file())
    }
  }

  async function sample(call, connections) {
    const before = await call('cpu')
    const { answers, rate } = await sendHits(await call('port'), () => request, DURATION, connections)
    return { rate, cpu: (((await call('cpu')) - before) * 1000) / answers }
  }

  for (const connections of [32, 1]) {
    const contenders = Object.entries(servers).map(([name, call]) => [name, () => sample(call, connections)])
    const samples = await interleaved(sized(15, 2), Object.fromEntries(contenders), { warmUp: sized(3, 1) })
    for (const [title, field, unit] of [
      ['Hits a second', 'rate', '/s'],
      ["The server's CPU for each hit", 'cpu', ' µs'],
    ]) {
      heading(
        `${title} on a finished 2 KB page, over ${connections === 1 ? 'one connection' : '32 connections'}`,
      )
      const figures = pluck(samples, field)
      printAll(figures, unit)
      for (const [engine] of engines) {
        for (const route of ['wrap', 'page']) printRatio(figures, `${route}, ${engine}`, PEERS[engine][0])
      }
    }
  }
}
