import { expect, test } from 'vitest'
import { postgresPlace } from '../support/postgres.js'
import { queryAt } from '../support/postgres-server.js'
import { held, node } from '../support/processes.js'

test('the example makes an invoice for an order that commits, and none for one that does not', async () => {
  const { url, schema: database } = postgresPlace()
  await queryAt(url, `create database ${database}`)
  const env = { DATABASE_URL: url.replace(/postgres$/, database), PORT: '0', STEP_MS: '0' }
  const web = node(['--import', 'tsx', 'examples/postgres/server.ts'], { env })
  await web.prints('\n')
  const [origin] = /http\S+/.exec(web.output)
  const order = (quantity) =>
    fetch(`${origin}/orders`, { method: 'POST', body: new URLSearchParams({ quantity }), redirect: 'manual' })

  const invoice = (await order(7)).headers.get('Location')
  expect(await (await held(origin + invoice)).text()).toContain('7 bolts')
  expect((await order(7)).status).toBe(409)
  expect(await queryAt(env.DATABASE_URL, 'select from hono_worker.workers')).toHaveLength(1)
  web.signal('SIGTERM')
  expect(await web.exited).toBe(0)
})
