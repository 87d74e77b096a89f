import { Hono } from 'hono'
import { html } from 'hono/html'
import { expect, test } from 'vitest'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { aborted, gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { slowSite } from '../support/slow-site.js'
import { open, skipTime } from '../support/workers.js'

inBrowser('the loading page', () => {
  test('shows live progress, then the real page replaces it', async () => {
    const site = await slowSite({ title: 'Sales report' })
    const page = await visit(site.slow)
    const job = await site.job()
    await shows(page, 'Sales report', 'h1')
    await shows(page, 'Working on it', 'main [role=status]')
    expect(await page.getAttribute('progress', 'value')).toBe(null)

    job.progress({ done: 1200, total: 3000, message: 'Adding up' })
    await shows(page, '1,200 of 3,000')
    await shows(page, 'Adding up', 'main [role=status]')
    expect(await page.$eval('progress', (bar) => bar.position)).toBe(0.4)
    await shows(page, 'Elapsed 0:03')

    job.progress({ done: 1500 })
    await shows(page, 'seconds left')
    site.finish()
    await shows(page, 'Real page 1')
    expect(site.runs).toBe(1)
    // The <meta> refresh was cancelled: one navigation for the loading page, one for the real page.
    expect(site.navigations).toBe(2)
  })

  test('says where it is in the queue', async () => {
    const job = open({ run: false }).define('count', () => {})
    await job.start(1)
    const page = await visit((await listen(new Hono().get('/', job.page({ input: () => 2, grace: 0 })))).url)
    await shows(page, 'Waiting to start: number 2 in the queue')
  })

  test('says when a delayed Worker will start', async () => {
    const job = open().define('later', () => 'x')
    await job.start(undefined, { delay: 90 * 86_400_000 })
    const page = await visit((await listen(new Hono().get('/', job.page(), (c) => c.text('real')))).url)
    await shows(page, 'Starts in 90 days, on ')
  })

  test('says when it is retrying', async () => {
    const site = await slowSite({ retries: 1, backoff: () => 3_600_000 })
    const page = await visit(site.slow)
    site.fail(new Error('flaky'))
    await shows(page, 'Retrying: attempt 2')
  })

  test('a job that throws gives an error page, and Retry runs it again', async () => {
    const site = await slowSite()
    const page = await visit(`${site.slow}#part`)
    const entries = await page.evaluate(() => history.length)
    site.fail(new Error('secret detail'))
    await shows(page, 'Something went wrong')
    expect(await page.content()).not.toContain('secret detail')
    expect((await page.reload()).status()).toBe(500)
    expect(site.runs).toBe(1)

    await page.click('text=Retry')
    await shows(page, 'Working on it')
    site.finish()
    await shows(page, 'Real page 2')
    expect(page.url()).toBe(`${site.slow}#part`)
    expect(await page.evaluate(() => history.length)).toBe(entries)
  })

  test('a failure is shown even with failureTtl 0', async () => {
    const site = await slowSite({ failureTtl: 0 })
    const page = await visit(site.slow)
    site.fail(new Error('no'))
    await shows(page, 'Something went wrong')
    expect(site.runs).toBe(1)
  })

  test('Cancel stops the job, every open page says so, and Start again starts it again', async () => {
    const site = await slowSite({ cancellable: true })
    const [page, other] = [await visit(site.slow), await visit(site.slow)]
    const { signal } = await site.job()
    const stopped = aborted(signal).catch((reason) => reason.message)
    await page.click('text=Cancel')
    expect(await stopped).toBe('The Worker was cancelled')
    await shows(page, 'Cancelled')
    await shows(other, 'Cancelled')
    expect((await other.reload()).status()).toBe(410)
    expect(site.runs).toBe(1)

    await other.click('text=Start again')
    await shows(other, 'Working on it')
    site.finish()
    await shows(other, 'Real page 2')
  })

  test('stands still for a visitor who prefers reduced motion', async () => {
    const site = await slowSite()
    const animations = async (reducedMotion) =>
      (await visit(site.slow, { reducedMotion })).evaluate(() => document.getAnimations().length)
    expect(await animations('no-preference')).toBe(1)
    expect(await animations('reduce')).toBe(0)
  })

  test('weighs under 25 KB as sent, all from its own URL', async () => {
    const site = await slowSite()
    const page = await (await newProfile()).newPage()
    await page.goto(site.slow)
    const loaded = await page.evaluate(() =>
      performance
        .getEntries()
        .filter((entry) => ['navigation', 'script', 'link'].includes(entry.initiatorType))
        .map(({ name, transferSize }) => ({ name, transferSize })),
    )
    expect(loaded.map(({ name }) => name.split('?')[0])).toEqual([site.slow, site.slow, site.slow])
    expect(loaded.reduce((sum, { transferSize }) => sum + transferSize, 0)).toBeLessThan(25_000)
  })
})

inBrowser('custom views', () => {
  test('a piece of HTML is kept current with no wiring', async () => {
    const site = await slowSite({
      loading: ({ percent = 0, message }) => html`<p>Chargement ${percent} % ${message}</p>`,
      failed: () => html`<p>Échec</p>`,
      text: { lang: 'fr', retry: 'Réessayer' },
    })
    const page = await visit(site.slow)
    ;(await site.job()).progress({ done: 1, total: 4, message: '<b>un</b>' })
    await shows(page, 'Chargement 25 % <b>un</b>')
    expect(await page.getAttribute('html', 'lang')).toBe('fr')
    site.fail(new Error('non'))
    await shows(page, 'Échec')
    await page.click('text=Réessayer')
    await shows(page, 'Chargement 0 %')
    site.finish()
    await shows(page, 'Real page 2')
  })

  test("a whole document keeps the app's head and body", async () => {
    const site = await slowSite({
      cancellable: true,
      loading: ({ status, button }) =>
        html`<!doctype html><html><head><title>Mine</title><style>.mine > p { color: rgb(1, 2, 3) }</style></head>
          <body class="mine" data-x="a>b"><p>${status}</p><nav>${button('Stop')}</nav></body></html>`,
    })
    const page = await visit(site.slow)
    ;(await site.job()).progress({ message: 'Half way' })
    await shows(page, 'Half way')
    expect(await page.title()).toBe('Mine')
    expect(await page.$eval('p', (p) => getComputedStyle(p).color)).toBe('rgb(1, 2, 3)')
    expect(await page.locator('a').allInnerTexts()).toEqual(['Stop'])
    await page.click('nav a')
    await shows(page, 'Cancelled')
  })
})

inBrowser("Flask-Worker's four uses", () => {
  test('a named Worker is reused across refreshes', async () => {
    const site = await slowSite()
    const page = await visit(site.slow)
    await page.reload()
    await page.reload()
    site.finish()
    await shows(page, 'Real page 1')
    await page.reload()
    await shows(page, 'Real page 1')
    expect(site.runs).toBe(1)
  })

  test('ttl 0 runs again after each showing, and both waiting tabs see the run', async () => {
    const site = await slowSite({ ttl: 0 })
    const profile = await newProfile()
    const tabs = [await profile.newPage(), await profile.newPage()]
    for (const tab of tabs) await tab.goto(site.slow)
    site.finish()
    for (const tab of tabs) await shows(tab, 'Real page 1')
    expect(site.runs).toBe(1)

    await expect.poll(() => profile.cookies()).toEqual([])
    await tabs[0].reload()
    await shows(tabs[0], 'Working on it')
    site.finish()
    await shows(tabs[0], 'Real page 2')
  })

  test('the handler sends the visitor on to another URL at the finish', async () => {
    const site = await slowSite({}, { respond: (c) => c.redirect('/home') })
    const page = await visit(site.slow)
    const entries = await page.evaluate(() => history.length)
    site.finish()
    await shows(page, 'Home')
    expect(page.url()).toBe(`${site.url}/home`)
    expect(await page.evaluate(() => history.length)).toBe(entries)
  })

  test.each([3_600_000, 0])('two jobs run in turn on one route, with ttl %d', async (ttl) => {
    const workers = open({ ttl })
    const [first, second] = [gate(), gate()]
    const find = workers.define('find', () => first.pass())
    const rank = workers.define('rank', async (found) => `${found} ${await second.pass()}`)
    const app = new Hono().get(
      '/',
      find.page({ as: 'found', title: 'Finding' }),
      rank.page({ input: (c) => c.var.found, title: 'Ranking' }),
      (c) => c.text(`${c.var.found} / ${c.var.result}`),
    )
    const page = await visit((await listen(app)).url)
    await shows(page, 'Finding')
    first.open('pears')
    await shows(page, 'Ranking')
    // The first result is past its ttl, and would by now be swept if nothing waited on the second.
    const [{ id }] = (await workers.list({ name: 'find' })).items
    skipTime(200_000)
    await page.reload()
    skipTime(200_000)
    expect(await workers.get(id)).toBeDefined()
    second.open('ranked')
    await shows(page, 'pears / pears ranked')
    expect([first.arrivals, second.arrivals]).toEqual([1, 1])
  })
})
