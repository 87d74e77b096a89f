import { readFileSync } from 'node:fs'
import { Hono } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { getCookie, setCookie } from 'hono/cookie'
import { csrf } from 'hono/csrf'
import { html, raw } from 'hono/html'
import { validator } from 'hono/validator'
import { gate } from '../support/gate.js'
import { listen } from '../support/server.js'
import { open } from '../support/workers.js'

async function redirectWithFlash(c) {
  const { label, file } = c.req.valid('form')
  setCookie(c, 'flash', `${label}: ${file ? await file.text() : ''}`)
  return c.redirect('done', 303)
}

/** A wrapped form at `/shop/import`, whose runs wait until `finish()`. `htmx` names a package, and `attributes` go on the form. */
export async function importSite({ htmx, attributes = '', respond = redirectWithFlash, ...options } = {}) {
  const workers = open()
  const hold = gate()
  const site = { workers, jobs: [], urls: [], finish: hold.open }
  const page = html`<!doctype html>${htmx && html`<script src="/htmx.js"></script>`}
    <form method="post" action="/shop/import" enctype="multipart/form-data" ${raw(attributes)}>
      <input name="label" value="May"><input type="file" name="file"><button>Send</button><div id="out"></div>
    </form><div id="other"></div>`
  const app = new Hono()
    .use((c, next) => site.urls.push(c.req.url) && next(), csrf(), workers.submissions())
    .get('/htmx.js', (c) =>
      c.body(readFileSync(`node_modules/${htmx}/dist/htmx.min.js`), 200, {
        'Content-Type': 'text/javascript',
      }),
    )
    .get('/shop/import', (c) => c.html(page))
    .get('/shop/done', (c) => c.html(html`<h1>${getCookie(c, 'flash')}</h1>`))
    .post(
      '/shop/import',
      bodyLimit({ maxSize: 100_000 }),
      validator('form', (fields, c) => (fields.label ? fields : c.text('A label is needed', 400))),
      workers.wrap({ name: 'import', scope: () => 'ada', title: 'Importing', ...options }, async (c) => {
        site.jobs.push(c.var.job)
        await hold.pass()
        return respond(c)
      }),
    )
  return Object.assign(site, { url: (await listen(app)).url })
}
