import { Hono } from 'hono'
import { expect } from 'vitest'
import { gate } from './gate.js'
import { open } from './workers.js'

export const userOf = (c) => c.req.header('x-user') ?? 'ada'

export const json = (value, headers, method = 'POST') => ({
  method,
  body: JSON.stringify(value),
  headers: { 'Content-Type': 'application/json', ...headers },
})

export function form(fields, headers) {
  const body = new FormData()
  for (const [name, value] of Object.entries(fields)) body.set(name, value)
  return { method: 'POST', body, headers }
}

/**
 * An app that takes submissions at `/orders/:shop`, and has a form there. Its runs wait until `finish()`.
 * `before(app)` adds middleware ahead of `submissions()`, and `after(app)` behind it.
 */
export function orderApp(options = {}, { before, after, respond, workers = open() } = {}) {
  const app = new Hono().onError((error, c) => error.getResponse?.() ?? c.text(error.message, 500))
  const hold = gate()
  const site = {
    app,
    workers,
    jobs: [],
    finish: hold.open,
    began: (runs = 1) => expect.poll(() => site.jobs.length).toBe(runs),
    send: (init, path = '/orders/north') => app.request(path, init),
    /** Sends a submission, and gives its Worker. */
    async submit(init = json(1), path = undefined) {
      const response = await site.send(init, path)
      expect(response.status).toBe(202)
      return workers.get((await response.json()).id)
    },
    outcome: ({ url }, headers) => app.request(url, { headers: { Prefer: 'wait=30', ...headers } }),
  }
  async function handler(c) {
    const run = site.jobs.push(c.var.job)
    await hold.pass()
    return respond ? respond(c, run) : c.json({ run }, 201)
  }
  before?.(app)
  app.use(workers.submissions())
  after?.(app)
  app.get('/orders/:shop', (c) => c.html('The empty form'))
  const wrapped = workers.wrap({ name: 'order', scope: userOf, grace: 0, ...options }, handler)
  app.on(['POST', 'PUT', 'PATCH', 'DELETE'], '/orders/:shop', wrapped)
  return site
}
