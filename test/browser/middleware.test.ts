import { basicAuth } from 'hono/basic-auth'
import { compress } from 'hono/compress'
import { csrf } from 'hono/csrf'
import { etag } from 'hono/etag'
import { NONCE, secureHeaders } from 'hono/secure-headers'
import { validator } from 'hono/validator'
import { expect, test } from 'vitest'
import { inBrowser, newProfile, shows } from '../support/browser.js'
import { showsSoon, visitWithClock } from '../support/page-clock.js'
import { slowSite } from '../support/slow-site.js'

const CREDENTIALS = { username: 'ada', password: 'secret' }

const strictQuery = validator('query', (query, c) =>
  Object.keys(query).join() === 'month' ? query : c.text('Unknown parameter', 400),
)

const policy = (contentSecurityPolicy) => secureHeaders({ contentSecurityPolicy })

async function behind(middleware, options) {
  const site = await slowSite(options, { before: (app) => app.use(...middleware) })
  const page = await (await newProfile({ httpCredentials: CREDENTIALS })).newPage()
  const violations = []
  await page.exposeFunction('violated', (directive) => violations.push(directive))
  await page.addInitScript(() =>
    addEventListener('securitypolicyviolation', (event) => window.violated(event.effectiveDirective)),
  )
  await page.goto(`${site.slow}?month=5`)
  return { site, page, violations }
}

inBrowser("behind Hono's middleware", () => {
  test.each([
    [
      'compress, etag, csrf, secureHeaders, basicAuth and a strict validator',
      [compress(), etag(), csrf(), secureHeaders(), basicAuth(CREDENTIALS), strictQuery],
    ],
    ["default-src 'self'", [policy({ defaultSrc: ["'self'"] })]],
    ['Trusted Types', [policy({ defaultSrc: ["'self'"], requireTrustedTypesFor: ["'script'"] })]],
    [
      'a nonce-only policy',
      [policy({ defaultSrc: ["'none'"], scriptSrc: [NONCE], styleSrc: [NONCE], connectSrc: ["'self'"] })],
    ],
  ])('%s: the bar moves, the buttons work, and nothing is violated', async (_, middleware) => {
    const { site, page, violations } = await behind(middleware, { cancellable: true })
    expect(await page.$eval('main', (card) => getComputedStyle(card).textAlign)).toBe('center')
    for (const done of [1, 3]) {
      ;(await site.job()).progress({ done, total: 4 })
      await expect.poll(() => page.$eval('progress', (bar) => bar.position)).toBe(done / 4)
    }
    expect(site.polls).toBeGreaterThan(0)
    await page.click('text=Cancel')
    await page.click('text=Start again')
    await site.job(2)
    site.finish()
    await shows(page, 'Real page 2')
    expect(violations).toEqual([])
  })

  test('a policy that forbids polls leaves the page to reload itself', async () => {
    const site = await slowSite({}, { before: (app) => app.use(policy({ defaultSrc: [NONCE] })) })
    const page = await visitWithClock(site.slow)
    ;(await site.job()).progress({ message: 'Reloaded' })
    await showsSoon(page, 'Reloaded')
    site.finish()
    await showsSoon(page, 'Real page 1')
  })
})
