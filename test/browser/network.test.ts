import { Hono } from 'hono'
import { getCookie } from 'hono/cookie'
import { expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { nginx } from '../support/nginx.js'
import { showsSoon, soon, visitWithClock } from '../support/page-clock.js'
import { listen } from '../support/server.js'
import { slowApp, slowSite } from '../support/slow-site.js'

inBrowser('an outage', () => {
  test('ten seconds of refused connections, then 502s: it says so, backs off, and finishes unaided', async () => {
    let badAnswers = 0
    const before = (app) => app.use((c, next) => (badAnswers-- > 0 ? c.text('Bad gateway', 502) : next()))
    const site = await slowSite({}, { before })
    const page = await visitWithClock(site.slow)
    let tries = 0
    page.on('requestfailed', () => tries++)
    await site.server.stop()
    await showsSoon(page, 'Reconnecting')
    const now = () => page.evaluate(() => performance.now())
    await soon(page, now).toBeGreaterThan((await now()) + 10_000)
    expect(tries).toBeLessThan(12)

    badAnswers = 2
    await site.server.start()
    ;(await site.job()).progress({ message: 'Still going' })
    await showsSoon(page, 'Still going')
    expect(await page.innerText('body')).not.toMatch(/Reconnecting|Bad gateway/)
    site.finish()
    await showsSoon(page, 'Real page 1')
    expect(site.navigations).toBe(2)
  })

  test('an app that keeps answering polls with 500 gets to show its error', async () => {
    let broken = false
    const before = (app) => app.use((c, next) => (broken ? c.text('The app is broken', 500) : next()))
    const site = await slowSite({}, { before })
    const page = await visitWithClock(site.slow)
    broken = true
    site.server.cut()
    await showsSoon(page, 'The app is broken')
  })

  test('a page that is over a limit starts by itself when its turn comes', async () => {
    const site = await slowSite({ maxActivePerScope: 1 })
    await fetch(`${site.slow}?first`)
    const page = await visitWithClock(site.slow)
    await showsSoon(page, 'Your earlier request is still running')
    site.finish()
    site.finish()
    await showsSoon(page, 'Real page 2')
  })
})

inBrowser('a session that expires', () => {
  const login = (c) => c.html('<!doctype html><title>Login</title><h1>Log in</h1>')

  test.each([
    ['302', (c) => c.redirect('/login')],
    ['302 to another origin', (c, other) => c.redirect(other)],
    ['401', (c) => c.html('<!doctype html><title>Login</title><h1>Log in</h1>', 401)],
  ])('with %s takes the whole page to the login, once, and the job goes on', async (_, refuse) => {
    const other = await listen(new Hono().get('/', login))
    let refusals = 0
    const before = (app) => {
      app.get('/login', login)
      app.use('/slow', (c, next) => (getCookie(c, 'expired') ? ++refusals && refuse(c, other.url) : next()))
    }
    const site = await slowSite({}, { before })
    const page = await visitWithClock(site.slow)
    const job = await site.job()
    job.progress({ message: 'Logged in' })
    await showsSoon(page, 'Logged in')
    await page.context().addCookies([{ name: 'expired', value: '1', url: site.url }])
    site.server.cut()
    await showsSoon(page, 'Log in', 'h1')
    expect([await page.title(), refusals]).toEqual(['Login', 2])

    await page.context().clearCookies()
    site.finish()
    await page.goto(site.slow)
    await showsSoon(page, 'Real page 1')
  })
})

inBrowser('another site', () => {
  test('cannot cancel by image, frame, fetch or link, though it knows the id', async () => {
    const site = await slowSite({ cancellable: true })
    await fetch(site.slow)
    const { id, signal } = await site.job()
    const url = `${site.slow}?=hono-worker.cancel.${id}`
    const other = await listen(
      new Hono().get('/', (c) =>
        c.html(`<img src="${url}"><iframe src="${url}"></iframe><a href="${url}">Go</a>`),
      ),
    )
    const page = await visit(other.url.replace('127.0.0.1', 'localhost'))
    await page.evaluate(
      ([link, slow, directive]) =>
        Promise.allSettled([
          fetch(link, { mode: 'no-cors' }),
          fetch(slow, { headers: { 'Hono-Worker': directive } }),
        ]),
      [url, site.slow, `cancel.${id}`],
    )
    await page.click('a')
    await shows(page, 'not allowed')
    expect([(await site.workers.get(id)).state, signal.aborted]).toEqual(['running', false])
  })
})

inBrowser('path prefixes', () => {
  async function worksAt(site, url) {
    const page = await visit(url)
    expect(await page.$eval('main', (card) => getComputedStyle(card).textAlign)).toBe('center')
    ;(await site.job()).progress({ message: 'Polled' })
    await shows(page, 'Polled')
    expect(site.polls).toBeGreaterThan(0)
    site.fail(new Error('no'))
    await page.click('text=Retry')
    site.finish()
    await shows(page, 'Real page 2')
    expect(page.url()).toBe(url)
  }

  test('basePath() and nested route()', async () => {
    const site = slowApp()
    const { url } = await listen(
      new Hono().basePath('/base').route('/team/:team', new Hono().route('/in', site.app)),
    )
    await worksAt(site, `${url}/base/team/r%26d/in/slow`)
  })

  const stripping = (site) =>
    nginx({
      server: `gzip on; location /app/ { proxy_pass ${site.url}/; proxy_buffering on; proxy_read_timeout 2s; }`,
    })

  test.skipIf(!findProgram('nginx'))('an nginx that strips a prefix and buffers', async () => {
    const site = await slowSite()
    await worksAt(site, `${(await stripping(site)).url}/app/slow?a=1`)
  })
})
