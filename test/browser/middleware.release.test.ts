import { timeout } from 'hono/timeout'
import { expect, test, vi } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

inBrowser("behind Hono's middleware", () => {
  test.each([2500, 150])('timeout(%d) does not cut the updates short', async (limit) => {
    const errors = vi.spyOn(console, 'error')
    const site = await slowSite({}, { before: (app) => app.use(timeout(limit)) })
    const page = await visit(site.slow)
    await shows(page, 'Elapsed 0:03')
    ;(await site.job()).progress({ message: 'Past the limit' })
    await shows(page, 'Past the limit')
    expect(await page.innerText('body')).not.toContain('Reconnecting')
    site.finish()
    await shows(page, 'Real page 1')
    expect(errors).not.toHaveBeenCalled()
  })
})
