import { describe, expect, onTestFinished } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { launchChromium } from './chromium.js'

/** It serves every file that this process runs, and Playwright ends it with the process. */
let launched

/** `describe`, skipped without Chromium. */
export const inBrowser = describe.skipIf(!findProgram('chromium'))

/** A browser profile of its own, closed after the test. */
export async function newProfile(options) {
  launched ??= launchChromium(findProgram('headlessShell'))
  const context = await (await launched).newContext(options)
  onTestFinished(() => context.close())
  return context
}

export async function visit(url, options) {
  const page = await (await newProfile(options)).newPage()
  await page.goto(url)
  return page
}

/** Waits, across reloads, until the page or a part of it shows `text`. */
export const shows = (page, text, selector = 'body') =>
  expect.poll(() => page.innerText(selector, { timeout: 1000 }).catch(() => '')).toContain(text)
