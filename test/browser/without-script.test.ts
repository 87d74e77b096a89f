import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

inBrowser('without JavaScript', () => {
  test('Retry works, and the real page arrives at its own URL, even with ttl 0', async () => {
    const site = await slowSite({ ttl: 0 })
    site.fail(new Error('no'))
    const page = await visit(site.slow, { javaScriptEnabled: false })
    await page.click('text=Retry')
    site.finish()
    await shows(page, 'Real page 2')
    expect(page.url()).toBe(site.slow)
  })
})
