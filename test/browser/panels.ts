// The tests of panels, for one version of the app's own htmx.

import { readFileSync } from 'node:fs'
import { html, raw } from 'hono/html'
import { secureHeaders } from 'hono/secure-headers'
import { streamText } from 'hono/streaming'
import { expect, test } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { shows } from '../support/browser.js'
import { requestsIn, showsSoon, soon, visitWithClock } from '../support/page-clock.js'
import { slowSite } from '../support/slow-site.js'

/** Opens a page of the app that has `body`, and the htmx in this folder of node_modules. */
export async function boardWith(folder, body, options, more = {}) {
  const before = (app) => {
    if (more.first) app.use(more.first)
    app.get('/htmx.js', (c) =>
      c.body(readFileSync(`node_modules/${folder}/dist/htmx.min.js`), 200, {
        'Content-Type': 'text/javascript',
      }),
    )
    app.get('/board/today', (c) =>
      c.html(html`<!doctype html><script src="/htmx.js"></script><body><h2>Board</h2>${raw(body)}</body>`),
    )
    more.before?.(app)
  }
  const site = await slowSite(options, { ...more, before })
  return { site, page: await visitWithClock(`${site.url}/board/today`) }
}

export const PANEL = '<div id="panel" hx-get="/slow" hx-trigger="load"></div>'

export function testPanels(version, folder) {
  const inherited = version === 4 ? ':inherited' : ''

  const siteWith = (...args) => boardWith(folder, ...args)

  test('a panel shows progress and then the real content, even with ttl 0', async () => {
    const { site, page } = await siteWith(PANEL, { ttl: 0 })
    ;(await site.job()).progress({ done: 1, total: 4, message: 'Adding up' })
    await showsSoon(page, 'Adding up', '#panel')
    expect(await page.$eval('#panel progress', (bar) => bar.position)).toBe(0.25)
    site.finish()
    await soon(page, () => page.$eval('#panel', (panel) => panel.innerHTML)).toMatch(
      /^<h1[^>]*>Real page 1<\/h1>$/,
    )
  })

  test('a panel arrives under the cache-busting setting, as the element that asked', async () => {
    const setting = '<script>htmx.config.getCacheBusterParam = true</script>'
    const respond = (c) =>
      c.html(`Made for ${c.req.header('hx-target')}`, 200, { Vary: 'HX-Request, HX-Target' })
    const { site, page } = await siteWith(setting + PANEL, {}, { respond })
    for (const message of ['One', 'Two', 'Three']) {
      ;(await site.job()).progress({ message })
      await showsSoon(page, message, '#panel')
    }
    site.finish()
    await showsSoon(page, version === 2 ? 'Made for panel' : 'Made for div#panel', '#panel')
    expect((await site.workers.list()).items).toHaveLength(1)
  })

  test('the content lands in the target, whatever the elements around it say', async () => {
    const { site, page } = await siteWith(
      `<div hx-target${inherited}="#out" hx-swap${inherited}="beforeend" hx-vals${inherited}='{"n": 1}' hx-confirm${inherited}="Sure?">
          <button hx-get="/slow">Go</button><div id="out"><p>Kept</p></div></div>`,
    )
    let questions = 0
    page.on('dialog', (dialog) => ++questions && dialog.accept())
    await page.click('button')
    ;(await site.job()).progress({ message: 'Adding up' })
    await showsSoon(page, 'Adding up', '#out')
    site.finish()
    await showsSoon(page, 'Real page 1', '#out')
    expect(await page.locator('#out > *').allInnerTexts()).toEqual(['Kept', 'Real page 1'])
    expect([questions, site.runs]).toEqual([1, 1])
  })

  test('a panel polls with the headers that it inherits, and no cache keeps a fragment', async () => {
    const before = (app) =>
      app.use('/slow', async (c, next) => {
        if (c.req.header('x-token') !== 'mine') return c.text('Unauthorized', 401)
        await next()
        c.header('Cache-Control', 'public, max-age=600')
      })
    const body = PANEL.replace('>', ` hx-headers${inherited}='{"X-Token": "mine"}'>`)
    const { site, page } = await siteWith(body, {}, { before })
    await page.waitForSelector('progress')
    site.finish()
    await showsSoon(page, 'Real page 1', '#panel')
  })

  test("in a custom loading page it alone sends the view's requests", async () => {
    let posts = 0
    const before = (app) => app.post('/like', (c) => c.text(`Liked ${++posts}`))
    const loading = ({ status }) =>
      html`<html><head><script src="/htmx.js"></script></head><body><p>${status}</p><button hx-post="/like" hx-morph-skip>Like</button></body></html>`
    const { site, page } = await siteWith('', { loading }, { before })
    await page.goto(site.slow)
    await page.click('button')
    await showsSoon(page, 'Liked')
    ;(await site.job()).progress({ message: 'Redrawn' })
    await showsSoon(page, 'Redrawn')
    expect([posts, await page.innerText('button')]).toEqual([1, 'Liked 1'])
  })

  test('Cancel stays the same element through polls, with its focus, and takes a slow click', async () => {
    const { site, page } = await siteWith(PANEL, { cancellable: true })
    await page.focus('#panel button')
    await page.hover('#panel button')
    await page.mouse.down()
    for (const message of ['One', 'Two']) {
      ;(await site.job()).progress({ message })
      await showsSoon(page, message, '#panel')
    }
    expect(await page.evaluate(() => document.activeElement.textContent)).toBe('Cancel')
    await page.mouse.up()
    await showsSoon(page, 'Cancelled', '#panel')
  })

  test('an attachment is saved once, and not pasted in, even with ttl 0', async () => {
    const headers = {
      'Content-Type': 'application/pdf',
      'Content-Disposition': 'attachment; filename="r.pdf"',
    }
    const { site, page } = await siteWith(
      PANEL,
      { ttl: 0 },
      { respond: (c) => c.body('%PDF-1.4', 200, headers) },
    )
    await page.waitForSelector('progress')
    const downloads = []
    page.on('download', (one) => downloads.push(one))
    site.finish()
    await soon(page, () => downloads.length).toBe(1)
    expect(readFileSync(await downloads[0].path(), 'utf8')).toBe('%PDF-1.4')
    expect(await requestsIn(page, 1500)).toBe(0)
    expect(downloads).toHaveLength(1)
    expect([await page.innerText('#panel'), site.runs]).toEqual([
      expect.stringMatching(/^Your file is ready\s+Download$/),
      1,
    ])
  })

  test.each([undefined, true])('what streamText() wrote ends as text, with hold: %s', async (hold) => {
    const text = 'é &amp; <b>bold</b> <img src="data:," onerror="document.title = 1">'
    const respond = (c) => streamText(c, (out) => out.sleep(50).then(() => out.write(text)))
    const { site, page } = await siteWith(PANEL, { hold }, { respond })
    await site.job()
    site.finish()
    await soon(page, () => page.textContent('#panel')).toBe(text)
    await page.reload()
    await soon(page, () => page.textContent('#panel')).toBe(text)
    expect([await (await fetch(site.slow)).text(), site.runs]).toEqual([text, 1])
  })

  test('it rests in a hidden tab, and goes on when that is shown', async () => {
    const { site, page } = await siteWith(PANEL)
    const setHidden = (value) =>
      page.evaluate(
        (hidden) => Object.defineProperty(document, 'hidden', { value: hidden, configurable: true }),
        value,
      )
    await soon(page, () => page.locator('[hx-trigger*=hidden]').count()).toBe(1)
    await setHidden(true)
    await requestsIn(page, 1000)
    expect(await requestsIn(page, 2000)).toBe(0)
    await setHidden(false)
    site.finish()
    await showsSoon(page, 'Real page 1', '#panel')
  })

  test('it polls under a policy that forbids eval, has a look of its own, and yields to any rule', async () => {
    const policy = secureHeaders({ contentSecurityPolicy: { scriptSrc: ["'self'"] } })
    const host = (c, next) => (c.req.path === '/board/today' ? policy(c, next) : next())
    const { site, page } = await siteWith(
      `<style>* { border-radius: 1px }</style>${PANEL}`,
      { cancellable: true },
      { first: host },
    )
    for (const message of ['One', 'Two', 'Three']) {
      ;(await site.job()).progress({ message })
      // A timer that the test's clock fires runs inside the debugger, where no policy forbids eval.
      await shows(page, message, '#panel')
    }
    expect(await page.locator('[hx-trigger*=hidden]').count()).toBe(0)
    const look = await page.$eval('#panel button', (button) =>
      ['cursor', 'borderRadius'].map((name) => getComputedStyle(button)[name]),
    )
    expect(look).toEqual(['pointer', '1px'])
  })

  test('a failure shows, and Retry and Cancel work in place', async () => {
    const { site, page } = await siteWith(PANEL, { cancellable: true })
    site.fail(new Error('no'))
    await showsSoon(page, 'Something went wrong', '#panel')
    await page.click('text=Retry')
    await site.job(2)
    await showsSoon(page, 'Cancel', '#panel button')
    await page.$eval('#panel button', (button) => button.click())
    await showsSoon(page, 'Cancelled', '#panel')
    await page.click('text=Start again')
    await site.job(3)
    site.finish()
    await showsSoon(page, 'Real page 3', '#panel')
    await showsSoon(page, 'Board', 'h2')
  })

  test('a result with an error status ends the polling too', async () => {
    const { site, page } = await siteWith(PANEL, {}, { respond: (c) => c.text('No such month', 404) })
    await page.waitForSelector('progress')
    site.finish()
    await showsSoon(page, 'No such month', '#panel')
  })

  test("a panel rides out a proxy's 502s", async () => {
    let bad = 0
    const before = (app) =>
      app.use('/slow', (c, next) =>
        c.req.header('hono-worker') && ++bad <= 2 ? c.text('Bad gateway', 502) : next(),
      )
    const { site, page } = await siteWith(PANEL, {}, { before })
    await page.waitForSelector('progress')
    site.finish()
    await showsSoon(page, 'Real page 1', '#panel')
  })

  test('ten slow panels hold no connection, so links open', async () => {
    const panels = Array.from({ length: 10 }, (_, n) => `<div hx-get="/slow?n=${n}" hx-trigger="load"></div>`)
    const { site, page } = await siteWith(`${panels.join('')}<a href="/home">Home</a>`)
    await site.job(10)
    for (let poll = 0; poll < 20; poll++) {
      await page.waitForEvent('requestfinished')
      expect(coreOf(site.workers).watcher.held).toBe(0)
    }
    await page.click('a')
    await showsSoon(page, 'Home', 'h1')
  })

  test('a boosted link gets the whole loading page, and Back leads back', async () => {
    const { site, page } = await siteWith(
      `<nav hx-boost${inherited}="true"><a href="/slow?a=1">Report</a></nav>`,
    )
    await page.click('a')
    await page.waitForSelector('body.hono-worker-page')
    site.finish()
    await showsSoon(page, 'Real page 1')
    expect(page.url()).toBe(`${site.slow}?a=1`)
    await page.goBack()
    await showsSoon(page, 'Board')
  })
}
