// The main things that a visitor meets, in three browsers.
import { readFileSync } from 'node:fs'
import { html, raw } from 'hono/html'
import { secureHeaders } from 'hono/secure-headers'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/gate.js'
import { slowSite } from '../support/slow-site.js'
import { BROWSERS, sharedTab } from '../support/tabs.js'

for (const { name, open, installed } of BROWSERS) {
  describe.skipIf(!installed)(name, () => {
    const { tab, sees, shows } = sharedTab(open)
    const click = (selector) =>
      tab.run(`void setTimeout(() => document.querySelector('${selector}').click())`)
    const OUTPUT = 'document.querySelector("[role=log]").textContent'

    async function visit(url) {
      await tab.goto(url)
      await sees('location.href').toBe(url)
    }

    test('progress, steps and output arrive live, and the real page then takes the place, with its fragment', async () => {
      const site = await slowSite({ title: 'Sales', ttl: 0 })
      await visit(`${site.slow}#part`)
      const job = await site.job()
      job.progress({ done: 1, total: 4, message: 'Adding up' })
      await job.step('secret name', () => job.write('<b>one</b>\n'), { label: 'Fetching' })
      await shows('Fetching')
      job.write('two 🙂')
      await sees(OUTPUT).toBe('<b>one</b>\ntwo 🙂')
      await sees('document.title').toBe('25% · Sales')
      const entries = await tab.run('history.length')
      // By now the <meta> refresh would have fired.
      await shows('Elapsed 0:03')
      site.finish()
      await shows('Real page 1')
      expect([await tab.run('location.href'), await tab.run('history.length')]).toEqual([
        `${site.slow}#part`,
        entries,
      ])
      expect([site.runs, site.navigations]).toEqual([1, 2])
      expect(site.polls).toBeLessThanOrEqual(3)
    })

    test('long output is one text, with no gap between its blocks, and a return rewrites its last line', async () => {
      const site = await slowSite()
      await visit(site.slow)
      const job = await site.job()
      const lines = Array.from({ length: 2000 }, (_, n) => `line ${n} of many\n`).join('')
      job.write(`${lines}5 of 10\r`)
      await sees(OUTPUT).toBe(`${lines}5 of 10`)
      job.write('done')
      await sees(OUTPUT).toBe(`${lines}done`)
      const content = 'document.querySelector("[role=log] div")'
      const selected = `(getSelection().selectAllChildren(${content}), String(getSelection()))`
      expect(await tab.run(selected)).toBe(`${lines}done`)
      // Browsers round the height of a line in their own ways, so this gives it a whole one.
      expect(await tab.run(`(${content}.style.lineHeight = '20px', ${content}.offsetHeight / 20)`)).toBe(2001)
    })

    // WebKit's refresh can only be cancelled by stopping the page.
    if (name !== 'WebKit') {
      test("a custom view's own late request is not cut off", async () => {
        const late = gate()
        const script = raw(
          `<script>fetch('/late').then(() => 'arrived', String).then((end) => window.late = end)</script>`,
        )
        const site = await slowSite(
          {
            loading: ({ clock }) =>
              html`<!doctype html><html><head>${script}</head><body>Waited ${clock}</body></html>`,
          },
          { before: (app) => app.get('/late', (c) => late.pass().then(() => c.text(''))) },
        )
        await visit(site.slow)
        await shows('Waited 0:02')
        late.open()
        await sees('String(window.late)').toBe('arrived')
        expect(site.navigations).toBe(1)
      })
    }

    test('it outlasts a restart of the server, and shows all of the output once', async () => {
      const site = await slowSite()
      await visit(site.slow)
      const job = await site.job()
      job.write('before ')
      await sees(OUTPUT).toBe('before ')
      await site.server.stop()
      job.write('during ')
      await shows('Reconnecting')
      await shows('Elapsed 0:03')
      await site.server.start()
      job.write('after')
      await sees(OUTPUT).toBe('before during after')
      site.finish()
      await shows('Real page 1')
    })

    test('Cancel, Start again, a failure and Retry work', async () => {
      const site = await slowSite({ cancellable: true })
      await visit(site.slow)
      await expect.poll(() => site.polls).toBeGreaterThan(0)
      await click('.hono-worker-button')
      await sees('document.readyState + document.title').toContain('completeCancelled')
      await click('.hono-worker-button')
      await site.job(2)
      site.fail(new Error('no'))
      await sees('document.readyState + document.title').toBe('completeSomething went wrong')
      await click('.hono-worker-button')
      site.finish()
      await shows('Real page 3')
    })

    test.each([
      ['Trusted Types', undefined],
      ['Trusted Types with a list that leaves our policy out', ['other']],
    ])('it works under %s', async (_, trustedTypes) => {
      const contentSecurityPolicy = {
        defaultSrc: ["'self'"],
        requireTrustedTypesFor: ["'script'"],
        ...(trustedTypes && { trustedTypes }),
      }
      const site = await slowSite({}, { before: (app) => app.use(secureHeaders({ contentSecurityPolicy })) })
      await visit(site.slow)
      await shows('Working on it')
      ;(await site.job()).progress({ message: 'Trusted' })
      await shows('Trusted')
      site.finish()
      await shows('Real page 1')
      if (!trustedTypes) expect(site.navigations).toBe(2)
    })

    test('it finishes in a sandboxed frame', async () => {
      const before = (app) =>
        app.get('/', (c) =>
          c.html(
            '<script>onmessage = ({ data }) => document.title = data</script><iframe sandbox="allow-scripts" src="/slow"></iframe>',
          ),
        )
      const respond = (c) => c.html('<script>parent.postMessage("Real page", "*")</script>')
      const site = await slowSite({ ttl: 0 }, { before, respond })
      await visit(`${site.url}/`)
      await expect.poll(() => site.navigations).toBeGreaterThan(1)
      site.finish()
      await sees('document.title').toBe('Real page')
      expect([site.runs, site.polls]).toEqual([1, 0])
    })

    test.each(['htmx2', 'htmx.org'])('a panel on %s shows progress, and then the content', async (folder) => {
      const htmx = readFileSync(`node_modules/${folder}/dist/htmx.min.js`, 'utf8')
      const before = (app) =>
        app
          .get('/htmx.js', (c) => c.body(htmx, 200, { 'Content-Type': 'text/javascript' }))
          .get('/', (c) =>
            c.html(
              '<!doctype html><script src="/htmx.js"></script><div hx-get="/slow" hx-trigger="load"></div>',
            ),
          )
      const site = await slowSite({}, { before })
      await visit(`${site.url}/`)
      for (const message of ['One', 'Two']) {
        ;(await site.job()).progress({ message })
        await shows(message)
      }
      site.finish()
      await shows('Real page 1')
    })
  })
}
