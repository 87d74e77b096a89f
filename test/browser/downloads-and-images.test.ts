import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { PLAIN_HOST } from '../support/chromium.js'
import { attachment, download, downloadAgain } from '../support/downloads.js'
import { slowSite } from '../support/slow-site.js'

inBrowser('downloads', () => {
  test('a text/csv attachment is saved once, and the page says so', async () => {
    const site = await slowSite({ ttl: 0 }, { respond: attachment('text/csv', 'sales.csv') })
    expect(await download(`${site.slow}#part`, site.finish, 'Your download has started')).toEqual([
      'sales.csv',
    ])
    expect(site.runs).toBe(1)
  })

  test('the page then has a link that saves the file again, as often as it is clicked', async () => {
    const site = await slowSite({ ttl: 0 }, { respond: attachment('text/csv', 'sales.csv') })
    const page = await visit(`${site.slow}?month=may#part`)
    site.finish()
    await shows(page, 'Your download has started')
    expect([await downloadAgain(page), await downloadAgain(page)]).toEqual(['sales.csv', 'sales.csv'])
    expect([site.runs, page.url()]).toEqual([1, `${site.slow}?month=may#part`])

    await site.workers.reset({ name: 'slow' })
    await page.click('text=Download again')
    await shows(page, 'it has expired')
    expect(site.runs).toBe(1)
    await page.click('text=Start again')
    await site.job(2)
  })
})

inBrowser('elements that cannot poll', () => {
  async function pageWith(markup, type, body) {
    const before = (app) => app.get('/', (c) => c.html(markup))
    const site = await slowSite({}, { before, respond: (c) => c.body(body, 200, { 'Content-Type': type }) })
    const page = await (await newProfile()).newPage()
    return { site, page }
  }

  test.each(['127.0.0.1', PLAIN_HOST])('an image arrives on %s', async (host) => {
    const svg = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'
    const { site, page } = await pageWith('<img src="/slow">', 'image/svg+xml', svg)
    const loaded = page.goto(site.url.replace('127.0.0.1', host))
    await site.job()
    site.finish()
    await loaded
    expect(await page.evaluate(() => document.images[0].naturalWidth)).toBe(9)
  })

  test('a download link saves the file', async () => {
    const { site, page } = await pageWith('<a download href="/slow">Save</a>', 'text/csv', 'a,b\n')
    await page.goto(site.url)
    const download = page.waitForEvent('download')
    await page.click('a', { noWaitAfter: true })
    await site.job()
    site.finish()
    expect(readFileSync(await (await download).path(), 'utf8')).toBe('a,b\n')
  })
})
