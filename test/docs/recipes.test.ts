// Runs samples of docs/recipes.md as they are written there.
import { createHmac } from 'node:crypto'
import { join, resolve } from 'node:path'
import { transformSync } from 'esbuild'
import { Hono } from 'hono'
import { html } from 'hono/html'
import { expect, onTestFinished, test, vi } from 'vitest'
import { gate } from '../support/gate.js'
import { fixture, node } from '../support/processes.js'
import { browser, patient, statusOf, textOf } from '../support/requests.js'
import { listen } from '../support/server.js'
import { open, skipTime, tempFolder } from '../support/workers.js'
import { extract, read } from './samples.js'

const sample = (name) => resolve(extract(['docs/recipes.md']).find((path) => path.endsWith(`/${name}`)))

/** Loads a sample into an app whose user is named in a header. */
async function appWith(name, surroundings) {
  const workers = open()
  const app = new Hono().use((c, next) => {
    c.set('user', { id: c.req.header('user') })
    return next()
  })
  for (const [key, value] of Object.entries({ app, workers, html, ...surroundings }))
    vi.stubGlobal(key, value)
  onTestFinished(() => void vi.unstubAllGlobals())
  await import(sample(name))
  return app
}

test('a webhook resumes its job once, and only with the right signature', async () => {
  const orders = []
  const orderVideo = async (_, { reference }) => void orders.push(reference)
  const app = await appWith('webhook.ts', { webhookSecret: 'secret', orderVideo })
  const page = () => textOf(app.request('/videos/cats', browser({ user: 'ada' })))
  await expect.poll(page).toContain('Rendering your video')

  const signed = (secret) => (body) => ({
    'X-Signature': createHmac('sha256', secret).update(body).digest('hex'),
  })
  function call(url, headersFor) {
    const body = JSON.stringify({ reference: orders[0], url })
    return statusOf(app.request('/hooks/video', { method: 'POST', body, headers: headersFor(body) }))
  }
  for (const wrong of [signed('guess'), () => ({}), () => ({ 'X-Signature': 'no hex' })]) {
    expect(await call('/forged.mp4', wrong)).toBe(401)
  }
  expect(await page()).toContain('Rendering your video')

  expect([await call('/cats.mp4', signed('secret')), await call('/late.mp4', signed('secret'))]).toEqual([
    204, 204,
  ])
  await expect.poll(page).toBe('<video controls src="/cats.mp4"></video>')
  expect(orders).toHaveLength(1)
})

test("the list has one user's exports, and its links start nothing", async () => {
  const june = gate()
  const salesCsv = vi.fn(async (month) => (month === 'june' ? june.pass() : `Rows of ${month}`))
  const app = await appWith('exports.ts', { salesCsv })
  await app.request(`/exports/${encodeURIComponent('<may>')}`, patient({ user: 'ada' }))
  await app.request('/exports/july', patient({ user: 'bob' }))
  await app.request('/exports/june', { headers: { user: 'ada' } })
  await june.reached

  const list = async (user) =>
    [
      ...(await textOf(app.request('/exports', browser({ user })))).matchAll(
        /href="(.*?)">(.*?)<\/a>: (\w+)/g,
      ),
    ].map((match) => match.slice(1))
  const [running, done, ...others] = await list('ada')
  expect([running, done.slice(1), others]).toEqual([
    ['/exports/june', 'Sales in june', 'running'],
    ['Sales in &lt;may&gt;', 'succeeded'],
    [],
  ])
  expect(await textOf(app.request(done[0], browser({ user: 'ada' })))).toBe('Rows of <may>')
  expect(salesCsv).toHaveBeenCalledTimes(3)

  skipTime(8 * 86_400_000)
  expect(await list('bob')).toEqual([])
})

test('an email is neither lost nor doubled by a crash before it is taken, and one after', async () => {
  const inbox = new Map()
  let calls = 0
  let server
  const service = new Hono().post('/', async (c) => {
    const email = await c.req.json()
    if (++calls > 1 && !inbox.has(email.idempotencyKey)) inbox.set(email.idempotencyKey, email)
    if (calls <= 2) await server.kill()
    return c.body(null, 202)
  })
  const env = {
    SAMPLE: transformSync(read(sample('email.ts')), { loader: 'ts' }).code,
    DATABASE: join(tempFolder(), 'workers.db'),
    MAIL_URL: (await listen(service)).url,
  }
  const outputs = []
  function launch() {
    server = node([fixture('email-recipe.js')], { env })
    outputs.push(server)
  }
  async function start() {
    launch()
    await server.prints('http://')
    return /http:\S+/.exec(server.output)[0]
  }

  // The process may be killed before it has answered.
  await fetch(`${await start()}/mailed/may`, { method: 'POST', redirect: 'manual' }).catch(() => {})
  await server.exited
  launch()
  await server.exited
  const origin = await start()
  await expect.poll(() => calls).toBe(3)

  const [email, ...repeats] = inbox.values()
  expect([email.to, repeats]).toEqual(['ada@example.com', []])
  const link = email.text.replace(/.*https:\/\/example\.com/, origin)
  expect(await textOf(fetch(link, patient()))).toBe('Rows of may')
  expect(outputs.filter(({ output }) => output.includes('Making the file'))).toHaveLength(1)
})
