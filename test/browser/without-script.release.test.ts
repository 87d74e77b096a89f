// Each of these waits for a few <meta> refreshes, whose clock a test cannot run on.
import { describe, expect, test } from 'vitest'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { PLAIN_HOST } from '../support/chromium.js'
import { slowSite } from '../support/slow-site.js'

inBrowser('without our script', () => {
  async function withoutJavaScript(url) {
    return visit(url, { javaScriptEnabled: false })
  }

  async function withScriptBlocked(url) {
    const page = await (await newProfile()).newPage()
    await page.route(/hono-worker\.js/, (route) => route.abort())
    await page.goto(url)
    return page
  }

  describe.each([withoutJavaScript, withScriptBlocked])('%o', (enter) => {
    test('progress shows and the real page arrives, at a URL with a fragment too', async () => {
      const site = await slowSite()
      const page = await enter(`${site.slow}#part`)
      const entries = await page.evaluate(() => history.length)
      ;(await site.job()).progress({ message: 'Adding up' })
      await shows(page, 'Adding up')
      site.finish()
      await shows(page, 'Real page 1')
      expect(await page.evaluate(() => history.length)).toBe(entries)
    })

    test.each(['127.0.0.1', PLAIN_HOST])('Retry works on %s', async (host) => {
      const site = await slowSite()
      const url = `${site.slow.replace('127.0.0.1', host)}?a=1`
      site.fail(new Error('no'))
      const page = await enter(url)
      await page.click('text=Retry')
      site.finish()
      await shows(page, 'Real page 2')
      expect(page.url()).toBe(url)
    })
  })

  test('with ttl 0, two visitors both see the run, and the next visit runs again', async () => {
    const site = await slowSite({ ttl: 0 })
    const pages = [await withoutJavaScript(site.slow), await withoutJavaScript(site.slow)]
    for (const page of pages) await page.waitForURL(/hono-worker/)
    site.finish()
    for (const page of pages) {
      await shows(page, 'Real page 1')
      expect([page.url(), await page.evaluate(() => history.length)]).toEqual([site.slow, 2])
    }
    await pages[0].reload()
    await site.job(2)
  })
})
