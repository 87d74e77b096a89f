import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

inBrowser("users' text", () => {
  test('a flood of progress makes a few writes and polls a second, and its last value shows', async () => {
    const site = await slowSite()
    const page = await visit(site.slow)
    const job = await site.job()
    const began = Date.now()
    let done = 0
    for (let burst = 0; burst < 200; burst++) {
      for (let call = 0; call < 1000; call++) job.progress({ done: ++done, total: 400_000 })
      await new Promise((resolve) => setTimeout(resolve, 5))
    }
    await shows(page, '200,000 of 400,000')
    const seconds = (Date.now() - began) / 1000
    const writes = Number(await page.getAttribute('#hono-worker', 'data-seen'))
    expect(Math.max(writes, site.polls)).toBeLessThan(4 * seconds + 5)
  })
})
