import { expect, test } from 'vitest'
import { violationsOn } from '../support/axe.js'
import { inBrowser } from '../support/browser.js'

inBrowser('axe', () => {
  test('finds nothing on a loading page, on panels and on the overview of the dashboard', async () => {
    const paths = ['/job/running', '/board', '/admin?view=overview']
    expect(await violationsOn('light', 1280, (path) => paths.includes(path))).toEqual([])
  })
})
