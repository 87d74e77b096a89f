// What a waiting page costs, and what it does behind things that limit or store its requests.

import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { installClock, soon, visitWithClock } from '../support/page-clock.js'
import { slowSite } from '../support/slow-site.js'

const asScript = (source) => (c) => c.body(source, 200, { 'Content-Type': 'text/javascript' })

inBrowser('requests', () => {
  test('twenty updates take one poll', async () => {
    const site = await slowSite()
    const page = await visit(site.slow)
    const job = await site.job()
    await expect.poll(() => page.evaluate(() => document.querySelector('[http-equiv=refresh]'))).toBe(null)
    job.write('Connected')
    await shows(page, 'Connected')
    const { polls } = site
    for (let n = 1; n <= 20; n++) {
      job.write(` ${n};`)
      await shows(page, ` ${n};`)
    }
    expect(site.polls).toBe(polls)
  })

  test('a first update that does not come makes the page ask for a short poll', async () => {
    const waits = []
    const before = (app) =>
      app.use('/slow', async (c, next) => {
        const wait = c.req.header('prefer')
        if (wait && waits.push(wait) === 1) await new Promise(() => {})
        return next()
      })
    const site = await slowSite({}, { before })
    const page = await visitWithClock(site.slow)
    await expect.poll(() => waits).toEqual(['wait=55'])
    await page.clock.runFor(3000)
    await expect.poll(() => waits[1]).toMatch(/^wait=1?\d$/)
    site.finish()
    await shows(page, 'Real page 1')
  })

  test('a 429 is not asked again before its Retry-After, even if the tab is shown again', async () => {
    let polls = 0
    const before = (app) =>
      app.use('/slow', async (c, next) => {
        const isLimited = c.req.header('hono-worker') && ++polls === 1
        return isLimited ? c.text('Slow down', 429, { 'Retry-After': '3' }) : next()
      })
    const site = await slowSite({}, { before })
    const page = await installClock(await (await newProfile()).newPage())
    const refused = page.waitForEvent('response', (response) => response.status() === 429)
    await page.goto(site.slow)
    await refused
    await page.evaluate(() => setTimeout(() => document.dispatchEvent(new Event('visibilitychange')), 500))
    await soon(page, () => polls).toBe(2)
    expect(await page.evaluate('sentAt[1] - sentAt[0]')).toBeGreaterThan(2900)
    site.finish()
    await shows(page, 'Real page 1')
  })

  test('a page from 0.2.0 that is open during the upgrade goes on, and arrives', async () => {
    const old = asScript(readFileSync('test/fixtures/page-0.2.0.min.js'))
    const before = (app) =>
      app.use('/slow', (c, next) => (c.req.url.includes('hono-worker.js') ? old(c) : next()))
    const site = await slowSite({ ttl: 0 }, { before })
    const page = await visit(site.slow)
    const job = await site.job()
    job.progress({ message: 'Upgraded' })
    job.write('Written')
    await shows(page, 'Upgraded')
    await shows(page, 'Written')
    await page.reload()
    job.write(' twice')
    await shows(page, 'Written twice')
    expect(await page.textContent('[role=log]')).toBe('Written twice')
    site.finish()
    await shows(page, 'Real page 1')
    expect(site.runs).toBe(1)
  })
})

inBrowser('surroundings', () => {
  test('without cookies, a page still gets the run that it waited for, with ttl 0', async () => {
    const site = await slowSite({ ttl: 0 })
    const page = await (await newProfile()).newPage()
    await page.addInitScript(() => Object.defineProperty(document, 'cookie', { get: () => '', set() {} }))
    await page.goto(site.slow)
    site.finish()
    await shows(page, 'Real page 1')
    expect([page.url(), site.runs]).toEqual([site.slow, 1])
  })

  test.each([
    ['network first', 'store(request)'],
    ['cache first', '(await caches.match(request)) ?? store(request)'],
  ])('a service worker that stores each ok response, %s, does no harm', async (_, strategy) => {
    const worker = `async function store(request) {
      const response = await fetch(request)
      if (response.ok) await (await caches.open('all')).put(request, response.clone())
      return response
    }
    onfetch = (event) => event.respondWith((async ({ request }) => ${strategy})(event))`
    const site = await slowSite({}, { before: (app) => app.get('/sw.js', asScript(worker)) })
    const page = await visit(`${site.url}/home`)
    await page.evaluate(() =>
      navigator.serviceWorker.register('/sw.js').then(() => navigator.serviceWorker.ready),
    )
    expect((await page.goto(site.slow)).fromServiceWorker()).toBe(true)
    ;(await site.job()).progress({ message: 'Through the worker' })
    await shows(page, 'Through the worker')
    site.finish()
    await shows(page, 'Real page 1')
  })
})
