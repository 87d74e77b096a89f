// Pages whose clock the test runs on, so that it need not wait for their timers.
import { expect } from 'vitest'
import { newProfile } from './browser.js'

const STEP = 500

const openRequests = new WeakMap()

/** Call it before the page is loaded. The page's `sentAt` lists when its scripts have sent requests. */
export async function installClock(page) {
  const open = new Set()
  openRequests.set(page, open)
  page.on('request', (request) => open.add(request))
  for (const end of ['requestfinished', 'requestfailed']) page.on(end, (request) => open.delete(request))
  await page.clock.install()
  await page.addInitScript(() => {
    window.sentAt = []
    const noting = (send) =>
      function (...args) {
        sentAt.push(performance.now())
        return send.apply(this, args)
      }
    window.fetch = noting(fetch)
    XMLHttpRequest.prototype.send = noting(XMLHttpRequest.prototype.send)
  })
  return page
}

export async function visitWithClock(url, options) {
  const page = await installClock(await (await newProfile(options)).newPage())
  await page.goto(url)
  return page
}

export const noRequestIsOpen = (page) => expect.poll(() => openRequests.get(page).size).toBe(0)

/** `expect.poll`, while the page's clock runs on. It does not during a request, which would then time out. */
export const soon = (page, read) =>
  expect.poll(async () => {
    // A page that is navigating has no clock to run.
    if (openRequests.get(page).size === 0) await page.clock.runFor(STEP).catch(() => {})
    return read()
  })

export const showsSoon = (page, text, selector = 'body') =>
  soon(page, () => page.innerText(selector, { timeout: 100 }).catch(() => '')).toContain(text)

/** Runs the clock on by `time`, and gives how many requests the page's scripts sent meanwhile. */
export async function requestsIn(page, time) {
  const before = await page.evaluate('sentAt.length')
  await page.clock.runFor(time)
  return (await page.evaluate('sentAt.length')) - before
}
