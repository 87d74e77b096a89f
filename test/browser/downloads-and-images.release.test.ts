// Each of these waits to see that the page sends nothing more.

import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { attachment, download, downloadAgain } from '../support/downloads.js'
import { gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { slowSite } from '../support/slow-site.js'
import { open } from '../support/workers.js'

inBrowser('downloads', () => {
  test('a application/pdf attachment is saved once, and the page says so', async () => {
    const site = await slowSite({ ttl: 0 }, { respond: attachment('application/pdf', 'sales.pdf') })
    expect(await download(`${site.slow}#part`, site.finish, 'Your download has started')).toEqual([
      'sales.pdf',
    ])
    expect(site.runs).toBe(1)
  })

  test('so is one from the handler behind .page()', async () => {
    const hold = gate()
    const app = new Hono().get(
      '/',
      open().define('rows', hold.pass).page(),
      attachment('text/csv', 'rows.csv'),
    )
    expect(await download((await listen(app)).url, hold.open, 'Your download has started')).toEqual([
      'rows.csv',
    ])
  })

  test('a redirect to a file ends the page too', async () => {
    const before = (app) => app.get('/file', attachment('text/csv', 'far.csv'))
    const site = await slowSite({}, { before, respond: (c) => c.redirect('/file') })
    expect(await download(site.slow, site.finish, 'Finished')).toEqual(['far.csv'])
  })

  test('a file behind a redirect can be saved again', async () => {
    const before = (app) => app.get('/file', attachment('text/csv', 'far.csv'))
    const site = await slowSite({ ttl: 0 }, { before, respond: (c) => c.redirect('/file') })
    const page = await visit(site.slow)
    site.finish()
    await shows(page, 'Download again')
    expect([await downloadAgain(page), site.runs]).toEqual(['far.csv', 1])
  })
})
