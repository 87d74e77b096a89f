// The server draws a queued page again only every few seconds.
import { Hono } from 'hono'
import { test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { open } from '../support/workers.js'

inBrowser('the loading page', () => {
  test('says that it is waiting to start, with its place in the queue', async () => {
    const workers = open({ concurrency: 1 })
    const hold = gate()
    const job = workers.define('count', async (n) => (await hold.pass()) + n)
    await Promise.all([1, 2].map((n) => job.start(n)))
    const app = new Hono().get('/', job.page({ input: () => 3 }), (c) => c.text(`Got ${c.var.result}`))
    const page = await visit((await listen(app)).url)
    await shows(page, 'Waiting to start: number 2 in the queue')
    await job.cancel(2)
    await shows(page, 'number 1 in the queue')
    hold.open(10)
    await shows(page, 'Got 13')
  })
})
