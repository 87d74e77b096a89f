import { readFileSync } from 'node:fs'
import { expect } from 'vitest'
import { shows, visit } from './browser.js'

export const attachment = (type, name) => (c) =>
  c.body('a,b\n1,2\n', 200, {
    'Content-Type': type,
    'Content-Disposition': `attachment; filename="${name}"`,
  })

/** Opens a loading page that ends in a download, and gives the names of the files that were saved. */
export async function download(url, finish, words) {
  const page = await visit(url)
  const downloads = []
  page.on('download', (one) => downloads.push(one))
  finish()
  await shows(page, words)
  expect(
    await page.evaluate(() => [document.querySelector('progress'), document.getAnimations().length]),
  ).toEqual([null, 0])
  await expect.poll(() => downloads.length).toBe(1)
  expect(readFileSync(await downloads[0].path(), 'utf8')).toBe('a,b\n1,2\n')
  // Long enough for a refresh or a poll that was left running to show itself.
  await expect(page.waitForEvent('request', { timeout: 2500 })).rejects.toThrow('Timeout')
  expect(page.url()).toBe(new URL(url).href)
  return downloads.map((one) => one.suggestedFilename())
}

/** Clicks the link on the page that a download has left, and gives the name of the file that is saved. */
export async function downloadAgain(page) {
  const [file] = await Promise.all([page.waitForEvent('download'), page.click('text=Download again')])
  expect(readFileSync(await file.path(), 'utf8')).toBe('a,b\n1,2\n')
  return file.suggestedFilename()
}
