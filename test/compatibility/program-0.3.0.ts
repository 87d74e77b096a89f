// What an app can store from 0.3.0 on, beside all of the earlier programs. Only ever add to it.
import { Hono } from 'hono'

export const META = { title: 'Sales é', on: new Date(5) }

/** With `writing`, jobs give what is stored. Without, any job code that runs again gives itself away. */
export function program030(workers, { writing }) {
  const give = (value) => (writing ? value : 'ran again')
  async function approve(_, job) {
    const asked = await job.step('ask', () => give('asked'))
    const timedOut = await job.waitFor('reminder', { timeout: 0 }).catch((error) => error.name)
    const first = await job.waitFor('first', { timeout: Infinity })
    const second = await job.waitFor('second', { timeout: Infinity, label: 'Waiting for the second' })
    return [asked, timedOut, first, second, await job.waitFor('early')]
  }
  const jobs = {
    // The version that reads it is not the one that stored it.
    approval: workers.define('approval', approve, { version: writing ? 'a' : 'b', meta: () => give(META) }),
    rationed: workers.define('rationed', (n) => give(n), { rate: { limit: 1, per: 1e14 } }),
  }
  const app = new Hono()
    .use(workers.submissions())
    .get('/approval', jobs.approval.page())
    .post(
      '/orders',
      workers.wrap({ name: 'orders', scope: () => 'grace' }, async (c) =>
        c.text(give(await c.req.text()), 201),
      ),
    )
  const request = (path, init) => app.request(`http://shop.test${path}`, init)
  return {
    ...jobs,
    request,
    order: (body) =>
      request('/orders', { method: 'POST', body, headers: { 'Idempotency-Key': 'k', Prefer: 'wait=10' } }),
  }
}
