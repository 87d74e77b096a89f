// These wait in real time for Workers to be abandoned.
import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'
import { boardWith, PANEL } from './panels.js'

/** A headless browser shows every tab. */
const hide = (page) =>
  page.evaluate(() => {
    Object.defineProperty(document, 'hidden', { value: true, configurable: true })
    document.dispatchEvent(new Event('visibilitychange'))
  })

const OPTIONS = { abandonAfter: 3000 }

inBrowser('on a route with abandonAfter', () => {
  test.each([
    [
      'page',
      async () => {
        const site = await slowSite(OPTIONS)
        return { site, page: await visit(site.slow) }
      },
    ],
    ['panel', () => boardWith('htmx.org', PANEL, OPTIONS)],
  ])('a hidden %s keeps its Worker, until its tab is closed', async (_, openTab) => {
    const { site, page } = await openTab()
    await shows(page, 'Working on it')
    await hide(page)
    const job = await site.job()

    // A run that nobody asks for again shows that the time has passed.
    await site.app.request('/slow?left')
    const left = await site.job(2)
    await expect.poll(() => left.abortedBy).toBe('reset')
    expect(job.signal.aborted).toBe(false)

    await page.close()
    await expect.poll(() => job.abortedBy, { timeout: 15_000 }).toBe('reset')
  })
})
