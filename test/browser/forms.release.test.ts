import { Hono } from 'hono'
import { csrf } from 'hono/csrf'
import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { open } from '../support/workers.js'

inBrowser('forms', () => {
  test('POST, start, 303, page: a double click and a refresh start nothing new', async () => {
    const workers = open()
    const hold = gate()
    const job = workers.define('sales', async ({ month }) => `${month}: ${await hold.pass()}`)
    const app = new Hono().use(csrf())
    app.get('/', (c) =>
      c.html('<form method="post"><input name="month" value="May"><button>Run</button></form>'),
    )
    app.post('/', async (c) => c.redirect(`/runs/${(await job.start(await c.req.parseBody())).id}`, 303))
    app.get('/runs/:id', job.page({ id: (c) => c.req.param('id') }), (c) => c.text(c.var.result))
    const { url } = await listen(app)

    const page = await visit(url)
    await page.dblclick('button')
    await shows(page, 'Getting your page ready')
    const runUrl = page.url()
    await page.reload()
    await page.goBack()
    await page.click('button')
    await page.waitForURL(runUrl)
    hold.open(12)
    await shows(page, 'May: 12')
    expect((await workers.list()).items).toHaveLength(1)

    expect((await page.goto(`${url}/runs/unknown`)).status()).toBe(404)
    await shows(page, 'This result does not exist, or it has expired.')
  })
})
