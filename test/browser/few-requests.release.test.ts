import { readFileSync } from 'node:fs'
import { Hono } from 'hono'
import { expect, test } from 'vitest'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { listen } from '../support/server.js'
import { slowSite } from '../support/slow-site.js'

const asScript = (source) => (c) => c.body(source, 200, { 'Content-Type': 'text/javascript' })

inBrowser('requests', () => {
  test('behind something that buffers, the page falls back to short polls, and still shows everything', async () => {
    const waits = []
    const before = (app) =>
      app.use('/slow', async (c, next) => {
        if (c.req.header('prefer')) waits.push(Number(c.req.header('prefer').split('=')[1]))
        await next()
        if (c.res.status === 202) c.res = new Response(await c.res.arrayBuffer(), c.res)
      })
    const site = await slowSite({}, { before })
    const page = await visit(site.slow)
    const job = await site.job()
    for (const word of ['one', 'two']) {
      job.write(word)
      await shows(page, word)
    }
    expect([await page.innerText('[role=log]'), await page.innerText('#hono-worker-notice')]).toEqual([
      'onetwo',
      '',
    ])
    expect(waits.at(-1)).toBeGreaterThanOrEqual(2)
    expect(waits.at(-1)).toBeLessThanOrEqual(20)
    site.finish()
    await shows(page, 'Real page 1')
  })
})

inBrowser('surroundings', () => {
  test.each(['allow-scripts allow-same-origin', 'allow-scripts'])(
    'without cookies, three frames (%s) share a run with ttl 0',
    async (sandbox) => {
      const site = await slowSite({ ttl: 0 })
      const refuseCookies = () => Object.defineProperty(document, 'cookie', { get: () => '', set() {} })
      const other = await listen(
        new Hono().get('/', (c) =>
          c.html(`<iframe sandbox="${sandbox}" src="${site.slow}"></iframe>`.repeat(3)),
        ),
      )
      const page = await (await newProfile()).newPage()
      await page.addInitScript(refuseCookies)
      await page.goto(other.url.replace('127.0.0.1', 'localhost'))
      await expect.poll(() => site.navigations + site.polls).toBeGreaterThanOrEqual(6)
      site.finish()
      for (const n of [0, 1, 2]) await page.frameLocator('iframe').nth(n).getByText('Real page 1').waitFor()
      expect(site.runs).toBe(1)
    },
  )

  test('with Turbo, Back stays back', async () => {
    const turbo = asScript(readFileSync('node_modules/@hotwired/turbo/dist/turbo.es2017-umd.js'))
    const before = (app) =>
      app
        .get('/turbo.js', turbo)
        .get('/', (c) => c.html('<script src="/turbo.js"></script><a href="/slow">Start</a>'))
    const site = await slowSite({}, { before })
    const page = await visit(site.url)
    await page.click('a')
    await expect.poll(() => site.polls).toBeGreaterThan(0)
    await page.goBack()
    await shows(page, 'Start')
    await expect(page.waitForEvent('framenavigated', { timeout: 3000 })).rejects.toThrow('Timeout')
    await shows(page, 'Start')
  })
})
