import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'
import { open, recordingLogger } from '../support/workers.js'

inBrowser('a key that changes under a waiting page', () => {
  test('once, as at midnight, moves the page over to the new run', async () => {
    let day = 1
    const site = await slowSite({ key: () => day })
    const page = await visit(site.slow)
    day++
    site.server.cut()
    ;(await site.job(2)).progress({ message: 'A new day' })
    await shows(page, 'A new day')
    site.finish()
    site.finish()
    await shows(page, 'Real page 2')
  })

  test('with every request ends in an error that the log explains, for a page and for an API client', async () => {
    const logger = recordingLogger()
    const site = await slowSite({ key: () => Math.random() }, { workers: open({ logger }) })
    await shows(await visit(site.slow), 'Something went wrong')
    expect(logger.lines).toMatchObject([
      { job: 'slow', message: expect.stringContaining('differs with each request') },
    ])

    let response = await fetch(site.slow)
    for (let polls = 0; polls < 5 && response.status === 202; polls++) {
      response = await fetch(new URL(response.headers.get('location'), site.slow))
    }
    expect([response.status, (await site.workers.list()).items.length]).toEqual([500, 6])
  })
})
