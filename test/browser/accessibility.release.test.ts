// axe finds nothing on any page of ours, in either colour scheme.
import { expect, test } from 'vitest'
import { violationsOn } from '../support/axe.js'
import { inBrowser } from '../support/browser.js'

inBrowser('axe', () => {
  test.each([
    ['light', 1280],
    ['dark', 380],
  ])('in the %s scheme, %d pixels wide', { timeout: 180_000 }, async (colorScheme, width) => {
    expect(await violationsOn(colorScheme, width)).toEqual([])
  })
})
