import { expect, test } from 'vitest'
import { inBrowser } from '../support/browser.js'
import { showsSoon } from '../support/page-clock.js'
import { boardWith, PANEL, testPanels } from './panels.js'

inBrowser("the app's own htmx 4", () => testPanels(4, 'htmx.org'))

inBrowser("the app's own htmx 2", () => {
  test('a panel shows progress, a failure, and after Retry the real content', async () => {
    const { site, page } = await boardWith('htmx2', PANEL)
    ;(await site.job()).progress({ message: 'Adding up' })
    await showsSoon(page, 'Adding up', '#panel')
    site.fail(new Error('no'))
    await showsSoon(page, 'Something went wrong', '#panel')
    await page.click('text=Retry')
    site.finish()
    await showsSoon(page, 'Real page 2', '#panel')
    expect(await page.locator('#panel > *').count()).toBe(1)
  })
})
