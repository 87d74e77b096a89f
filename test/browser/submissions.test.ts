import { expect, test } from 'vitest'
import { inBrowser, shows, visit } from '../support/browser.js'
import { importSite } from './import-site.js'

inBrowser('a wrapped form', () => {
  test('shows the loading page and then its redirect with the flash, and a double click, a refresh or Back sends nothing again', async () => {
    const site = await importSite()
    const page = await visit(`${site.url}/shop/import`)
    await page.setInputFiles('[name=file]', {
      name: 'rows.csv',
      mimeType: 'text/csv',
      buffer: Buffer.from('1,2'),
    })
    await page.dblclick('button')
    await shows(page, 'Importing')
    await page.reload()
    await page.goBack()
    await page.goForward()
    await shows(page, 'Importing')
    site.finish()
    await shows(page, 'May: 1,2')
    await page.goBack()
    expect([page.url(), site.jobs.length]).toEqual([`${site.url}/shop/import`, 1])
  })
})
