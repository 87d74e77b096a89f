// Without JavaScript, each refresh takes a second or two.
import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'
import { open, recordingLogger } from '../support/workers.js'

inBrowser('a scope that differs on each request, as with a refused session cookie', () => {
  test.each([true, false])('ends in a page that explains, with JavaScript %s', async (javaScriptEnabled) => {
    const logger = recordingLogger()
    const site = await slowSite({ scope: () => crypto.randomUUID() }, { workers: open({ logger }) })
    await shows(await visit(site.slow, { javaScriptEnabled }), 'If cookies are blocked for this site')
    expect(logger.lines).toMatchObject([
      { level: 'error', job: 'slow', message: expect.stringContaining('scope') },
    ])
    expect((await site.workers.list()).items).toHaveLength(3)
  })
})
