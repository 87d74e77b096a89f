import { Hono } from 'hono'
import { NONCE, secureHeaders } from 'hono/secure-headers'
import { UnavailableError } from 'hono-worker'
import { dashboard } from 'hono-worker/dashboard'
import { expect, test, vi } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { inBrowser, newProfile, shows, visit } from '../support/browser.js'
import { PLAIN_HOST } from '../support/chromium.js'
import { nginx } from '../support/nginx.js'
import { installClock, requestsIn, showsSoon, soon, visitWithClock } from '../support/page-clock.js'
import { listen } from '../support/server.js'
import { admin, endless, failing, pageOf, reaches } from './support.js'

const plain = (url) => url.replace('127.0.0.1', PLAIN_HOST)

/** The dashboard on loopback, with one running Worker. */
async function served(options) {
  const site = admin(options)
  const handles = []
  const job = site.workers.define('export', async (input, job) => {
    await job.step('count', () => 52)
    handles.push(job)
    return endless(input, job)
  })
  const worker = await job.start('first')
  await expect.poll(() => handles.length).toBe(1)
  const server = await listen(site.app)
  return { ...site, job, worker, server, progress: handles[0].progress, url: `${server.url}/admin` }
}

async function cancelRetryReset(page, { workers, worker }) {
  await page.click('.top >> text=Workers')
  await page.waitForURL(/view=workers/)
  await page.selectOption('select', 'export')
  await page.click('text=Filter')
  await page.waitForURL(/name=export/)
  await page.click('[data-action=cancel]')
  await shows(page, 'The Worker is cancelled.')
  await page.fill('[name=id]', ` ${worker.id} `)
  await page.click('text=Find')
  await shows(page, 'Cancelled', 'h1')
  await page.click('[data-action=retry]')
  await shows(page, 'A new run has been queued.')
  expect((await workers.list()).items).toHaveLength(2)
  await page.click('text=Reset…')
  await page.click('text=Reset this Worker')
  await shows(page, 'No stored Worker matches.')
}

inBrowser('the dashboard', () => {
  test.each([
    ["default-src 'self'", { defaultSrc: ["'self'"] }],
    [
      'nonces alone',
      { defaultSrc: ["'none'"], scriptSrc: [NONCE], styleSrc: [NONCE], connectSrc: ["'self'"] },
    ],
  ])('is styled, live and usable on plain HTTP under %s', async (_, contentSecurityPolicy) => {
    const site = await served({ before: (app) => app.use(secureHeaders({ contentSecurityPolicy })) })
    const page = await installClock(await (await newProfile()).newPage())
    const faults = []
    page.on(
      'console',
      (message) => /Content.Security.Policy|htmx/i.test(message.text()) && faults.push(message.text()),
    )
    page.on('pageerror', (error) => faults.push(error))
    await page.goto(plain(site.url))
    await site.workers.define('bad', failing).wait().catch(String)
    await showsSoon(page, '1', '#count-failed')
    const bar = await page.$eval('rect[data-series=failed]', (rect) => [
      getComputedStyle(rect).fill,
      rect.getBBox().height,
    ])
    expect(bar).toEqual(['rgb(198, 42, 54)', 75])
    await site.workers.reset((await site.workers.list({ name: 'bad' })).items[0].id)
    await cancelRetryReset(page, site)
    await page.waitForURL(`${plain(site.url)}?view=workers`)
    expect(faults).toEqual([])
  })

  test('can be used without JavaScript', async () => {
    const site = await served()
    const page = await visit(`${plain(site.url)}/`, { javaScriptEnabled: false })
    expect(await page.isVisible('#live')).toBe(false)
    await cancelRetryReset(page, site)
  })

  test.skipIf(!findProgram('nginx'))('works behind a proxy that strips its whole path', async () => {
    const site = await served()
    const inner = await listen(new Hono().route('/', dashboard(site.workers, { authorize: () => true })))
    const proxy = await nginx({
      server: `location /ops/jobs { rewrite ^ / break; proxy_pass ${inner.url}; proxy_set_header X-Forwarded-Host $http_host; }`,
    })
    const page = await visitWithClock(`${plain(proxy.url)}/ops/jobs${pageOf(site.worker)}`)
    site.progress({ message: 'Through the proxy' })
    await showsSoon(page, 'Through the proxy')
    await cancelRetryReset(page, site)
    expect(new URL(page.url()).pathname).toBe('/ops/jobs')
  })

  test.each([
    ['on plain HTTP', plain],
    ['in a secure context', String],
  ])("refuses another origin's form %s", async (_, address) => {
    const site = await served()
    const form = `<form method="post" action="${address(site.url)}?action=cancel&target=${site.worker.id}"><button>Go</button></form>`
    const page = await visit(address((await listen(new Hono().get('/', (c) => c.html(form)))).url))
    await page.click('button')
    await shows(page, 'Nothing was done')
    expect((await site.workers.get(site.worker.id)).state).toBe('running')
  })

  test('shows all stored text as text, and fits it on a phone', async () => {
    const text = `"'></title></pre></select><img id=injected src=x><hx-partial id=injected>&lt;${'w'.repeat(90)}`
    const site = await served()
    const run = async (_, job) => {
      job.progress({ message: text })
      await job.step(text, () => text)
      if (job.attempt > 1) return { [text]: text }
      throw Object.assign(new Error(text), { name: text })
    }
    const good = site.workers.define(text, run, { retries: 1, backoff: 0 })
    const bad = await site.workers.define(`${text}2`, run).start(text)
    good.schedule(text, { cron: '0 0 1 1 *' })
    await good.wait(text)
    await reaches(site.workers, bad, 'failed')
    site.progress({ message: text })
    await expect.poll(() => site.text('?view=schedules')).toContain(text)

    const name = `name=${encodeURIComponent(text)}`
    const views = ['workers', `workers&${name}`, 'runners', 'schedules'].map((view) => `?view=${view}`)
    const page = await visit(site.url, { viewport: { width: 360, height: 700 } })
    for (const query of ['', `?${name}`, ...views, pageOf(bad), pageOf(await good.get(text))]) {
      await page.goto(site.url + query)
      await shows(page, text)
      expect(await page.locator('#injected').count()).toBe(0)
      expect(await page.evaluate('document.documentElement.scrollWidth'), query).toBe(360)
    }
  })
})

inBrowser('live refresh', () => {
  test('keeps what is typed, chosen and focused while rows arrive', async () => {
    const site = await served()
    const page = await visitWithClock(`${site.url}?view=workers`)
    await page.selectOption('select', 'export')
    await page.fill('[name=id]', 'half an')
    await site.job.start('second')
    await showsSoon(page, 'second')
    await page.keyboard.type(' id')
    expect([await page.inputValue('select'), await page.inputValue('[name=id]')]).toEqual([
      'export',
      'half an id',
    ])

    await page.evaluate('delete Element.prototype.moveBefore')
    await page.focus(`#cancel-${site.worker.id}`)
    await site.job.start('third')
    await showsSoon(page, 'third')
    await expect.poll(() => page.evaluate('document.activeElement.id')).toBe(`cancel-${site.worker.id}`)
  })

  test('keeps the place of a keyboard whose button goes, or whose row would', async () => {
    const site = await served()
    const { id } = site.worker
    const focused = () => page.evaluate('document.activeElement.id')
    const page = await visitWithClock(`${site.url}?view=workers`)
    await page.focus(`#open-${id}`)
    await page.keyboard.press('Tab')
    expect(await focused()).toBe(`cancel-${id}`)
    await site.workers.cancel(id)
    await soon(page, focused).toBe(`open-${id}`)

    await site.workers.reset(id)
    await showsSoon(page, 'Paused', '#live')
    expect(await focused()).toBe(`open-${id}`)
    await page.keyboard.press('Shift+Tab')
    await showsSoon(page, 'No stored Worker matches.')
  })

  test('names the directive that a policy lacks', async () => {
    const contentSecurityPolicy = { defaultSrc: ["'none'"], scriptSrc: [NONCE], styleSrc: [NONCE] }
    const site = await served({ before: (app) => app.use(secureHeaders({ contentSecurityPolicy })) })
    await showsSoon(await visitWithClock(site.url), "need connect-src 'self'", '#trouble')
  })

  test('keeps open details open, and ends with the Worker', async () => {
    const site = await served()
    const page = await visitWithClock(site.url + pageOf(site.worker))
    await page.click('#step-1 summary')
    await page.click('text=Reset…')
    site.progress({ done: 1, total: 4 })
    await showsSoon(page, '1 of 4')
    expect(await page.locator('details[open]').count()).toBe(2)

    await site.workers.cancel(site.worker.id)
    await showsSoon(page, 'Cancelled', 'h1')
    await page.waitForSelector('#live', { state: 'hidden' })
    expect(await requestsIn(page, 60_000)).toBe(0)
  })

  const setHidden = (hidden) =>
    `Object.defineProperty(document, 'hidden', { value: ${hidden}, configurable: true }); document.dispatchEvent(new Event('visibilitychange'))`
  const press = "document.getElementById('live').click()"

  test.each([
    ['in a hidden tab', setHidden(true), setHidden(false)],
    [
      'while text is selected',
      "getSelection().selectAllChildren(document.querySelector('td'))",
      'getSelection().empty()',
    ],
    ['when paused', press, press],
  ])('rests %s', async (_, rest, resume) => {
    const site = await served()
    const page = await visitWithClock(`${site.url}?view=workers`)
    await page.evaluate(rest)
    await site.job.start('second')
    expect(await requestsIn(page, 60_000)).toBe(0)
    await page.evaluate(resume)
    await showsSoon(page, 'second')
  })

  test('moves no row under a moving pointer', async () => {
    const site = await served()
    const page = await visitWithClock(`${site.url}?view=workers`)
    await page.clock.pauseAt(Date.now() + 30_000)
    const { x, y } = await page.locator('td').first().boundingBox()
    for (let move = 1; move <= 6; move++) {
      await page.mouse.move(x + move * 5, y + 5)
      await site.job.start(`new ${move}`)
      expect(await requestsIn(page, 1000)).toBe(0)
    }
    await page.clock.resume()
    await showsSoon(page, 'new 6')
  })

  test('keeps the page through each kind of outage, says why, and recovers', async () => {
    let signedIn = true
    const site = await served({ authorize: (c) => signedIn || c.redirect('/login') })
    const page = await visitWithClock(`${site.url}?view=workers`)
    const counts = vi
      .spyOn(coreOf(site.workers).engine.queries, 'counts')
      .mockRejectedValue(new UnavailableError('Down'))
    await showsSoon(page, 'Storage is out of reach', '#trouble')
    const second = await visitWithClock(site.url)
    await showsSoon(second, 'Storage is out of reach', 'h1')
    counts.mockRestore()
    await showsSoon(second, 'Overview', 'h1')

    signedIn = false
    await showsSoon(page, 'reload to sign in again', '#trouble')
    await site.server.stop()
    await showsSoon(page, 'The server cannot be reached', '#trouble')
    await showsSoon(page, 'Offline', '#live')
    await showsSoon(page, 'first', 'tbody')

    signedIn = true
    await site.server.start()
    await showsSoon(page, 'Live', '#live')
    expect(await page.innerText('#trouble')).toBe('')
  })
})
