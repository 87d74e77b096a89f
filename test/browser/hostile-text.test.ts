import { html } from 'hono/html'
import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { slowSite } from '../support/slow-site.js'

const MARKUP = `"'></title></template><img src=x onerror="window.hit=1"><hx-partial hx-target="body">x</hx-partial><b hx-get="/home" hx-trigger="load">$& {done}</b>`

async function expectInert(page) {
  expect(
    await page.evaluate(() => [window.hit, document.querySelectorAll('b, img[onerror], [hx-get]').length]),
  ).toEqual([undefined, 0])
}

inBrowser("users' text", () => {
  test('in a name, title, message, error and URL appears as text', async () => {
    const failed = ({ error }) => html`<p>${error.message}</p>`
    const site = await slowSite({ name: MARKUP, title: () => MARKUP, image: `/${MARKUP}`, failed })
    const page = await visit(`${site.slow}?q=${MARKUP}`)
    expect(await page.title()).toBe(MARKUP)
    ;(await site.job()).progress({ message: MARKUP })
    await shows(page, MARKUP, 'main [role=status]')
    await shows(page, MARKUP, 'h1')
    await expectInert(page)
    site.fail(new Error(MARKUP))
    await page.waitForSelector('text=Retry')
    await shows(page, MARKUP, 'p')
    await expectInert(page)
  })

  test('odd progress breaks nothing', async () => {
    const site = await slowSite()
    const page = await visit(site.slow, { viewport: { width: 320, height: 600 } })
    const job = await site.job()
    const cases = [
      [{ done: Number.NaN, total: 5 }, -1],
      [{ done: -4, total: 5 }, 0],
      [{ done: 9, total: 5 }, 1],
      [{ done: 1, total: 0 }, -1],
      [{ done: 1, total: Infinity }, -1],
      [{ done: '2', total: {} }, -1],
      [{ done: 1e-300, total: 1e300 }, 0],
    ]
    for (const [index, [progress, position]] of cases.entries()) {
      job.progress({ ...progress, message: `case ${index}` })
      await shows(page, `case ${index}`)
      expect(await page.$eval('progress', (bar) => bar.position)).toBe(position)
      expect(await page.innerText('body')).not.toMatch(/NaN|Infinity|∞|undefined/)
    }
    for (const nonsense of [null, undefined, 'text', 7]) job.progress(nonsense)
    job.progress({ message: 'W'.repeat(2 ** 20) })
    await shows(page, 'WWWW')
    expect((await page.innerText('main [role=status]')).length).toBe(500)
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(320)
    site.finish()
    await shows(page, 'Real page 1')
  })
})
