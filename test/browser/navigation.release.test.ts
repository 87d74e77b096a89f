import { expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { inBrowser, newProfile, shows } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

inBrowser('tabs', () => {
  test('ten over HTTP/1.1 all finish, and leave connections for other pages', async () => {
    const site = await slowSite({}, { respond: (c) => c.text(`Real ${c.req.query('n')}`) })
    const profile = await newProfile()
    const tabs = []
    for (let n = 0; n < 10; n++) {
      tabs.push(await profile.newPage())
      await tabs[n].goto(`${site.slow}?n=${n % 7}`)
    }
    await expect.poll(() => site.polls).toBeGreaterThan(20)
    expect(coreOf(site.workers).watcher.held).toBe(3)
    const other = await profile.newPage()
    await other.goto(`${site.url}/home`)
    await shows(other, 'Home')

    for (let run = 0; run < 7; run++) site.finish()
    for (const [n, tab] of tabs.entries()) await shows(tab, `Real ${n % 7}`)
    expect(site.runs).toBe(7)
  })
})
