import { expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { nginx } from '../support/nginx.js'
import { slowSite } from '../support/slow-site.js'
import { open } from '../support/workers.js'

inBrowser('an outage', () => {
  test.each([true, false])(
    'a Retry that is over a limit starts by itself when its turn comes, with JavaScript %s',
    async (javaScriptEnabled) => {
      const site = await slowSite({ maxActivePerScope: 1 })
      site.fail(new Error('no'))
      const page = await visit(site.slow, { javaScriptEnabled })
      await page.waitForSelector('text=Retry')
      await fetch(`${site.slow}?other`)
      await page.click('text=Retry')
      await shows(page, 'Your earlier request is still running')
      site.finish()
      site.finish()
      await shows(page, 'Real page 3')
    },
  )

  test('past the limit on held polls, the page polls briefly and still finishes', async () => {
    const site = await slowSite({}, { workers: open({ limits: { heldPolls: 0 } }) })
    const page = await visit(site.slow)
    await shows(page, 'Elapsed 0:03')
    expect(site.polls).toBeLessThan(10)
    site.finish()
    await shows(page, 'Real page 1')
  })
})

inBrowser('path prefixes', () => {
  test.skipIf(!findProgram('nginx'))(
    'an nginx that strips a prefix, without JavaScript and for an API client',
    async () => {
      const site = await slowSite({ ttl: 0 })
      const proxy = await nginx({
        server: `gzip on; location /app/ { proxy_pass ${site.url}/; proxy_buffering on; proxy_read_timeout 2s; }`,
      })
      const url = `${proxy.url}/app/slow`
      const page = await visit(url, { javaScriptEnabled: false })
      const location = new URL((await fetch(url)).headers.get('location'), url)
      site.finish()
      await shows(page, 'Real page 1')
      expect(page.url()).toBe(url)
      expect(await (await fetch(location)).text()).toContain('Real page 1')
    },
  )
})
