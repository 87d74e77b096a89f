import { expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { PLAIN_HOST } from '../support/chromium.js'
import {
  installClock,
  noRequestIsOpen,
  requestsIn,
  showsSoon,
  soon,
  visitWithClock,
} from '../support/page-clock.js'
import { slowSite } from '../support/slow-site.js'
import { skipTime } from '../support/workers.js'

const REAL = `<!doctype html><html lang="de"><head><title>Real</title><style>h1 { color: rgb(1, 2, 3) }</style>
<script type="module">window.loads = (window.loads ?? 0) + 1</script></head>
<body class="real"><h1>Real page</h1><div style="height: 3000px"></div><p id="end">End</p></body></html>`

inBrowser('the real page', () => {
  test('is identical to a direct visit, with its query and fragment, and no extra history entry', async () => {
    const site = await slowSite({}, { respond: (c) => c.html(REAL) })
    const url = `${site.slow}?b=2&a=%C3%A4+1#end`
    const look = (page) =>
      page.evaluate(() => ({
        html: document.documentElement.outerHTML,
        colour: getComputedStyle(document.querySelector('h1')).color,
        loads: window.loads,
        url: location.href,
        entries: history.length,
        target: document.querySelector(':target')?.id,
        scrolled: scrollY > 2000,
        htmx: typeof htmx,
      }))
    const waited = await visit(url)
    site.finish()
    await shows(waited, 'Real page')
    const direct = await look(await visit(url))
    expect(direct).toMatchObject({ colour: 'rgb(1, 2, 3)', loads: 1, url, scrolled: true })
    await expect.poll(() => look(waited)).toEqual(direct)
  })

  test.each([3_600_000, 0])('Back, Forward and a reopened tab start no new run, with ttl %d', async (ttl) => {
    const site = await slowSite({ ttl })
    const page = await visit(`${site.url}/home`)
    await page.goto(site.slow)
    ;(await site.job()).progress({ message: 'Polled' })
    await shows(page, 'Polled')
    await page.goBack()
    await shows(page, 'Home')
    await page.goForward()
    await page.waitForSelector('html[lang] body.hono-worker-page progress')

    const reopened = await page.context().newPage()
    await reopened.goto(site.slow)
    site.finish()
    for (const tab of [page, reopened]) await shows(tab, 'Real page 1')
    await page.goBack()
    await shows(page, 'Home')
    await page.goForward()
    await shows(page, 'Real page 1')
    expect(site.runs).toBe(1)
  })
})

inBrowser('tabs', () => {
  test('one holds no poll while three others do, and still arrives', async () => {
    const site = await slowSite()
    const page = await installClock(await (await newProfile()).newPage())
    await page.addInitScript(() => {
      for (const place of [0, 1, 2])
        navigator.locks.request(`hono-worker-${place}`, () => new Promise(() => {}))
    })
    await page.goto(site.slow)
    await soon(page, () => site.polls).toBeGreaterThan(1)
    expect(coreOf(site.workers).watcher.held).toBe(0)
    site.finish()
    await showsSoon(page, 'Real page 1')
  })

  test('a hidden one holds nothing and polls rarely, and is current on return', async () => {
    const site = await slowSite()
    const page = await visitWithClock(site.slow)
    // A headless browser shows every tab.
    const setHidden = (value) =>
      page.evaluate((hidden) => {
        Object.defineProperty(document, 'hidden', { value: hidden, configurable: true })
        document.dispatchEvent(new Event('visibilitychange'))
      }, value)
    const brief = page.waitForResponse((response) => response.request().headers().prefer === 'wait=0')
    await setHidden(true)
    await brief
    await noRequestIsOpen(page)
    ;(await site.job()).progress({ message: 'While you were away' })
    expect(await requestsIn(page, 4000)).toBe(0)

    const polled = page.waitForEvent('request', { timeout: 5000 })
    await setHidden(false)
    await polled
    await shows(page, 'While you were away')
  })

  test('one on plain HTTP, with no Web Locks or Sec-Fetch headers, works as well', async () => {
    const site = await slowSite({ ttl: 0 })
    const page = await visit(site.slow.replace('127.0.0.1', PLAIN_HOST))
    expect(await page.evaluate(() => isSecureContext)).toBe(false)
    site.fail(new Error('no'))
    await page.click('text=Retry')
    await shows(page, 'Working on it')
    site.finish()
    await shows(page, 'Real page 2')
  })
})

inBrowser('a Worker that goes away under its page', () => {
  test('by a reset is started anew', async () => {
    const site = await slowSite()
    const page = await visit(site.slow)
    await site.workers.reset((await site.job()).id)
    await site.job(2)
    site.finish()
    await shows(page, 'Real page 2')
  })

  test('by the sweep, while the page was offline, is started anew', async () => {
    const site = await slowSite({ ttl: 1000 })
    const page = await visitWithClock(site.slow)
    const { id } = await site.job()
    await site.server.stop()
    site.finish()
    await expect.poll(async () => (await site.workers.get(id)).state).toBe('succeeded')
    skipTime(3_600_000)
    await expect.poll(async () => (await site.workers.list()).items).toEqual([])
    await site.server.start()
    site.finish()
    await showsSoon(page, 'Real page 2')
  })

  test('is explained when the page knows only its id', async () => {
    let job
    const before = (app) =>
      app.get('/runs/:id', (c, next) => job.page({ id: () => c.req.param('id') })(c, next))
    const site = await slowSite({}, { before })
    job = site.workers.define('never', () => new Promise(() => {}))
    const page = await visit(`${site.url}/runs/${(await job.start()).id}`)
    await job.reset()
    await shows(page, 'This result does not exist')
  })
})
