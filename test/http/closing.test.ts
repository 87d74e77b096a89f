import { once } from 'node:events'
import { Agent, get } from 'node:http'
import { serve } from '@hono/node-server'
import { Hono } from 'hono'
import { expect, onTestFinished, test } from 'vitest'
import { open, recordingLogger } from '../support/workers.js'

test('a client that is answered during close() loses its connection, so that it asks the next process', async () => {
  const logger = recordingLogger()
  const workers = open({ logger })
  const job = workers.define('job', (_, job) => job.waitFor('answer'))
  const app = new Hono().get('/', job.page())
  const server = serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 })
  const agent = new Agent({ keepAlive: true })
  onTestFinished(() => agent.destroy())
  await once(server, 'listening')

  const url = `http://127.0.0.1:${server.address().port}/`
  const answer = once(get(url, { agent, headers: { Prefer: 'wait=50' } }), 'response')
  await expect.poll(() => job.get()).toMatchObject({ state: 'queued', attempt: 1 })
  const closed = once(server.close(), 'close')
  await workers.close()
  const [response] = await answer
  expect([response.resume().statusCode, response.headers.connection]).toEqual([202, 'close'])
  await closed

  const refusal = await app.request('/')
  expect([refusal.status, refusal.headers.get('connection'), logger.lines]).toEqual([503, 'close', []])
})
