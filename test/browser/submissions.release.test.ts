// Wrapped forms: plain and with htmx in three browsers, and the rarer paths in Chromium.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { webProcess } from '../redis/processes.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { BROWSERS, sharedTab } from '../support/tabs.js'
import { tempFolder } from '../support/workers.js'
import { importSite } from './import-site.js'

const HTMX = ['htmx2', 'htmx.org']
const INTO_TARGET = 'hx-post="/shop/import" hx-target="#out" hx-encoding="multipart/form-data"'

const SEND_A_FILE = `void setTimeout(() => {
  const chosen = new DataTransfer()
  chosen.items.add(new File(['1,2'], 'rows.csv'))
  document.querySelector('[name=file]').files = chosen.files
  document.querySelector('button').click()
}, 50)`

for (const { name, open, installed } of BROWSERS) {
  describe.skipIf(!installed)(name, () => {
    const { tab, sees, shows: showsText } = sharedTab(open)
    const isAt = (url) => sees('document.readyState + location.href').toBe(`complete${url}`)

    async function send(options) {
      const site = await importSite(options)
      await tab.goto(`${site.url}/shop/import`)
      await isAt(`${site.url}/shop/import`)
      await tab.run(SEND_A_FILE)
      await showsText('Importing')
      return site
    }

    async function refresh() {
      await tab.run('void setTimeout(() => location.reload(), (window.old = 1))')
      await sees('document.readyState + window.old').toBe('completeundefined')
    }

    test('a form with a file gets the loading page, outlasts a refresh, and ends on its redirect with the flash', async () => {
      const site = await send()
      await refresh()
      site.jobs[0].progress({ message: 'Row 1' })
      await showsText('Row 1')
      site.finish()
      await showsText('May: 1,2')
      expect([await tab.run('location.pathname'), site.jobs.length]).toEqual(['/shop/done', 1])
    })

    test("the handler's page is refreshed without a second run", async () => {
      const site = await send({ respond: (c) => c.html('<h1>Imported</h1>') })
      site.finish()
      await showsText('Imported')
      await refresh()
      await showsText('Imported')
      expect(site.jobs).toHaveLength(1)
    })

    test('a failure leads back to the form', async () => {
      const site = await send({ respond: () => Promise.reject(new Error('no')) })
      site.finish()
      await showsText('Back to the form')
      await tab.run(`void setTimeout(() => document.querySelector('.hono-worker-button').click())`)
      await isAt(`${site.url}/shop/import`)
      expect(site.jobs).toHaveLength(1)
    })

    test.each(HTMX)(
      "on %s the target shows progress and then the response, and no poll has the form's fields",
      async (htmx) => {
        const respond = async (c) =>
          c.html(`Got ${await c.req.valid('form').file.text()}`, 200, { 'HX-Trigger': 'imported' })
        const site = await send({ htmx, attributes: INTO_TARGET, respond })
        await tab.run(`void document.addEventListener('imported', () => { document.title = 'Triggered' })`)
        site.jobs[0].progress({ message: 'Row 1' })
        await sees('document.querySelector("#out").innerText').toContain('Row 1')
        site.finish()
        await sees('document.querySelector("#out").innerText').toBe('Got 1,2')
        await sees('document.title').toBe('Triggered')
        expect([site.jobs.length, site.urls.filter((url) => url.includes('May'))]).toEqual([1, []])
      },
    )

    test.each(HTMX)('on %s a boosted form becomes a plain navigation', async (htmx) => {
      const site = await send({ htmx, attributes: 'hx-boost="true"' })
      await sees('location.search').toBe(`?=hono-worker-run.${site.jobs[0].id}`)
      site.finish()
      await showsText('May: 1,2')
      expect(site.jobs).toHaveLength(1)
    })
  })
}

inBrowser('in Chromium', () => {
  async function send(options, profile) {
    const site = await importSite(options)
    const page = await visit(`${site.url}/shop/import`, profile)
    await page.click('button')
    await shows(page, 'Importing')
    return { site, page }
  }

  test('without JavaScript, the form ends on its redirect with the flash', async () => {
    const { site, page } = await send({}, { javaScriptEnabled: false })
    await page.waitForURL(/hono-worker\.follow/)
    site.finish()
    await shows(page, 'May:')
    expect([page.url(), site.jobs.length]).toEqual([`${site.url}/shop/done`, 1])
  })

  test.each([{}, ...HTMX.map((htmx) => ({ htmx, attributes: INTO_TARGET }))])(
    'a download is saved, with %o',
    async (options) => {
      const respond = (c) => c.body('a,b', 200, { 'Content-Disposition': 'attachment; filename="out.csv"' })
      const { site, page } = await send({ ...options, respond })
      const downloading = page.waitForEvent('download')
      site.finish()
      expect([readFileSync(await (await downloading).path(), 'utf8'), site.jobs.length]).toEqual(['a,b', 1])
    },
  )

  describe.each(HTMX)('on %s', (htmx) => {
    async function finishWith(respond) {
      const { site, page } = await send({ htmx, attributes: INTO_TARGET, respond, cancellable: true })
      site.finish()
      return page
    }

    test('HX-Redirect is obeyed, with the cookie', async () => {
      const headers = { 'HX-Redirect': '/shop/done', 'Set-Cookie': 'flash=Saved' }
      await shows(await finishWith((c) => c.body(null, 204, headers)), 'Saved', 'h1')
    })

    test('HX-Retarget, HX-Reswap and HX-Push-Url are obeyed, and the progress goes', async () => {
      const headers = { 'HX-Retarget': '#other', 'HX-Reswap': 'beforeend', 'HX-Push-Url': '/shop/7' }
      const page = await finishWith((c) => c.html('<p>Row 7</p>', 200, headers))
      await shows(page, 'Row 7', '#other')
      await page.waitForURL('**/shop/7')
      await expect.poll(() => page.innerText('#out')).toBe('')
      expect(await page.locator('#other p').count()).toBe(1)
    })

    test.each([
      ['none', ''],
      ['beforeend', 'Row 7'],
      ['innerHTML', 'Row 7'],
    ])('HX-Reswap: %s alone ends the progress too', async (swap, left) => {
      const page = await finishWith((c) => c.html('Row 7', 200, { 'HX-Reswap': swap }))
      await expect.poll(() => page.innerText('#out')).toBe(left)
    })

    test('a 204 empties the target', async () => {
      const page = await finishWith((c) => c.body(null, 204))
      await expect.poll(() => page.innerHTML('#out')).toBe('')
    })

    test.each([INTO_TARGET, 'hx-boost="true"'])('a refusal is shown, with %s', async (attributes) => {
      const site = await importSite({ htmx, attributes })
      const page = await visit(`${site.url}/shop/import`)
      await site.workers.close()
      await page.click('button')
      await shows(page, 'Nothing has been done')
      await page.click('text=Back to the form')
      await expect.poll(() => page.innerText('body').catch(String)).toMatch(/^\s*Send\s*$/)
    })
  })

  test('the chat example resumes after a refresh, and stops', async () => {
    const { url } = await webProcess('examples/chat/server.ts', { DATABASE: join(tempFolder(), 'chat.db') })
    const page = await visit(url)
    await page.fill('[name=text]', 'Hello')
    await page.click('[name=send]')
    await shows(page, 'This answer')
    await page.reload()
    await shows(page, 'This answer takes its time. Refresh')
    await page.click('[name=stop]')
    await page.waitForSelector('[name=send]:enabled')
    expect(await page.innerText('[role=log]')).toMatch(/^Hello\s+This answer(?!.*cancelled)/s)
  })
})
