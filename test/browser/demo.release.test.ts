import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { createApp } from '../../examples/demo/app.js'
import { inBrowser, shows, visit } from '../support/browser.js'
import { listen } from '../support/server.js'
import { open } from '../support/workers.js'

inBrowser('the demo', () => {
  test('gives the same report with and without the wrapper, and lists it in the dashboard', async () => {
    const app = createApp(open())
    const { url } = await listen(app)
    const page = await visit(url)
    await page.click('a[href="/report/2026"]')
    await shows(page, 'Resampling')
    const plain = await (await app.request('/plain/2026')).text()
    await page.waitForSelector('table', { timeout: 120_000 })
    expect(plain).toContain(await page.innerText('tbody tr:last-child td:last-child'))
    await page.goto(`${url}/admin/workers`)
    await shows(page, 'report')
  }, 180_000)

  test('takes an upload, shows its progress, and gives the outcome or a page for one that is too large', async () => {
    const { url } = await listen(createApp(open({ limits: { fileSize: 5000 } })))
    const page = await visit(url)
    async function upload(rows) {
      await page.goto(url)
      const buffer = Buffer.from(`item,quantity,price\r\n${'Bolt,3,1.5\r\n'.repeat(rows)}`)
      await page.setInputFiles('[type=file]', { name: 'März.csv', mimeType: 'text/csv', buffer })
      await page.click('button:text("Upload")')
    }
    const downloading = page.waitForEvent('download')
    await upload(300)
    await shows(page, 'Pricing März.csv')
    const download = await downloading
    expect(readFileSync(await download.path(), 'utf8')).toBe(
      `item,quantity,price,total\n${'Bolt,3,1.5,4.50\n'.repeat(300)}`,
    )
    await upload(500)
    await shows(page, 'Too large', 'h1')
  })
})
