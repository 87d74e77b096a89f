import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

inBrowser("a page under a middleware's Vary", () => {
  test.each([true, false])(
    'arrives from one run though its cookie rolls, with script %s',
    async (javaScriptEnabled) => {
      let responses = 0
      const rolling = (c, next) => {
        c.header('Vary', 'Accept, Cookie')
        c.header('Set-Cookie', `session=${++responses}`)
        return next()
      }
      const site = await slowSite({}, { before: (app) => app.use(rolling) })
      const page = await visit(site.slow, { javaScriptEnabled })
      await expect.poll(() => (javaScriptEnabled ? site.polls : site.navigations - 1)).toBeGreaterThan(0)
      site.finish()
      await shows(page, 'Real page 1')
      expect(site.runs).toBe(1)
    },
  )
})
