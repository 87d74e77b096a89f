// Apps made from random parts. Each is built twice: with its handler bare, and with it wrapped.
import { AsyncLocalStorage } from 'node:async_hooks'
import fc from 'fast-check'
import { Hono } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { compress } from 'hono/compress'
import { contextStorage, getContext } from 'hono/context-storage'
import { getCookie, setCookie } from 'hono/cookie'
import { cors } from 'hono/cors'
import { etag } from 'hono/etag'
import { HTTPException } from 'hono/http-exception'
import { jsxRenderer, useRequestContext } from 'hono/jsx-renderer'
import { secureHeaders } from 'hono/secure-headers'
import { stream } from 'hono/streaming'
import { validator } from 'hono/validator'

const tenant = new AsyncLocalStorage()
const userOf = (c) => c.req.header('x-user')
const turn = () => new Promise(setImmediate)
const before = (action) => (c, next) => {
  action(c)
  return next()
}

class NoSuchRow extends Error {}

export function onError(error, c) {
  if (error instanceof HTTPException) return error.getResponse()
  return c.json({ error: error.message, at: c.req.path }, error instanceof NoSuchRow ? 404 : 500)
}

async function Layout({ children }) {
  const c = useRequestContext()
  await turn()
  return (
    <main title={c.get('title')} data-url={c.req.url}>
      {children}
    </main>
  )
}

const MIDDLEWARE = {
  cors: () => cors({ origin: (origin) => origin }),
  secureHeaders,
  etag,
  compress,
  layout: () => jsxRenderer(Layout),
  validator: () => validator('query', (query) => ({ ...query, n: Number(query.n) })),
  slow: () => (_, next) => turn().then(next),
  userHeader: () => before((c) => c.header('X-For', userOf(c))),
  userCookie: () => before((c) => setCookie(c, 'seen', userOf(c))),
  link: () => before((c) => c.header('Link', `</${userOf(c)}.css>; rel=preload`)),
  contentType: () => before((c) => c.header('Content-Type', 'text/csv')),
  status: () => before((c) => c.status(203)),
  cacheDefault: () => before((c) => c.header('Cache-Control', 'max-age=7')),
  helper: () => before((c) => c.set('tag', (value) => c.header('X-Tag', value))),
  afterwards: () => async (c, next) => {
    await next()
    c.header('X-Answered', `${userOf(c)} ${c.res.status}`)
  },
}

/** A handler that reads these is for one user, so its route has a scope. */
const PERSONAL_READS = {
  tenant: () => tenant.getStore(),
  variable: (c) => c.var.user,
  context: () => userOf(getContext()),
  cookie: (c) => getCookie(c),
}

/** Reads a request header, and says so in `Vary`. */
const varying = (name) => (c) => {
  c.header('Vary', name, { append: true })
  return c.req.header(name)
}

const READS = {
  ...PERSONAL_READS,
  param: (c) => c.req.param(),
  url: (c) => c.req.url,
  query: (c) => [c.req.query(), c.req.valid('query')],
  language: varying('Accept-Language'),
  htmx: varying('HX-Request'),
  element: varying('HX-Target'),
}

const EFFECTS = {
  header: (c) => c.header('X-Rows', '12'),
  appended: (c) => c.header('Link', '</page.js>; rel=preload', { append: true }),
  removed: (c) => c.header('X-For', undefined),
  status: (c) => c.status(201),
  title: (c) => c.set('title', 'Sales'),
  cache: (c) => c.header('Cache-Control', 'max-age=60'),
  helper: (c) => c.var.tag?.('from the handler'),
}

const RESPONSES = {
  text: (c, text) => c.text(text),
  json: (c, text) => c.json({ text }),
  html: (c, text) => c.html(<p>{text.repeat(40)}</p>),
  body: (c, text) => c.body(text),
  bytes: (c, text) => c.body(Buffer.from(`\xff\0${text}`, 'latin1'), 200),
  render: (c, text) => c.render(<p>{text}</p>),
  stream: (c, text) =>
    stream(c, async (out) => {
      for (const part of [text, tenant.getStore() && '.']) await turn().then(() => out.write(part))
    }),
  redirect: (c, text) => c.redirect(`/next?${encodeURIComponent(text)}`),
  notFound: (c) => c.notFound(),
  exception: (c, text) => Promise.reject(new HTTPException(404, { res: c.text(text) })),
  mappedError: (_, text) => Promise.reject(new NoSuchRow(text)),
}

const someOf = (parts) => fc.shuffledSubarray(Object.keys(parts))

const parts = {
  middleware: someOf(MIDDLEWARE),
  reads: someOf(READS),
  personal: fc.boolean(),
  effects: someOf(EFFECTS),
  response: fc.constantFrom(...Object.keys(RESPONSES)),
  failures: fc.integer({ min: 0, max: 2 }),
  concurrency: fc.integer({ min: 1, max: 3 }),
  freshness: fc.constantFrom({}, { ttl: 0 }, { ttl: 1, staleWhileRevalidate: Infinity }),
}

export const apps = fc.record(parts)

const multipart = (text) =>
  `--b\r\nContent-Disposition: form-data; name="file"; filename="ä.csv"\r\n\r\n${text}\r\n--b--\r\n`

export const BODIES = {
  json: (text) => ({ type: 'application/json', body: JSON.stringify({ text }) }),
  urlencoded: (text) => ({ type: 'application/x-www-form-urlencoded', body: `a=${text}&a=%C3%A4` }),
  multipart: (text) => ({ type: 'multipart/form-data; boundary=b', body: multipart(text) }),
  bytes: (text) => ({ type: 'image/png', body: Buffer.from(`\xff\0${text}`, 'latin1') }),
}

/** These come after submissions(), and only for the submission itself. */
const BODY_MIDDLEWARE = {
  limit: () => bodyLimit({ maxSize: 1000 }),
  form: () => validator('form', (fields) => Object.keys(fields)),
  json: () => validator('json', (value) => value),
  // Hono 4.8 cannot parse a form that has been read as bytes.
  bytes: () => (c, next) =>
    c.req.header('Content-Type').includes('form') ? next() : c.req.arrayBuffer().then(next),
}

const fieldsOf = (fields) =>
  Promise.all(
    Object.values(fields)
      .flat()
      .map(async (value) => (value.name ? [value.name, await value.text()] : value)),
  )

const BODY_READS = {
  text: (c) => c.req.text(),
  bytes: async (c) => Buffer.from(await c.req.arrayBuffer()).toString('hex'),
  fields: async (c) => fieldsOf(await c.req.parseBody({ all: true })),
  valid: (c) => [c.req.valid('form'), c.req.valid('json')],
}

export const submittingApps = fc.record({
  ...parts,
  // etag() looks at the method, and so treats the GET that brings a response in its own way.
  middleware: parts.middleware.map((names) => names.filter((name) => name !== 'etag')),
  bodyMiddleware: fc.subarray(Object.keys(BODY_MIDDLEWARE)),
  bodyRead: fc.constantFrom(...Object.keys(BODY_READS)),
  setsCookie: fc.boolean(),
  grace: fc.constantFrom(0, 1000),
  freshness: fc.constantFrom({}, { ttl: 0 }, { staleWhileRevalidate: Infinity }),
})

async function readSubmission(c, { bodyRead, setsCookie }) {
  if (setsCookie) setCookie(c, 'flash', userOf(c))
  return [c.req.method, c.req.header('If-Match'), c.req.header('Content-Type'), await BODY_READS[bodyRead](c)]
}

/** Without `workers`, the route is bare. */
export function build(plan, workers) {
  async function handler(c) {
    await turn()
    if (c.var.job?.attempt <= plan.failures) throw new Error('a passing fault')
    const reads = plan.reads.filter((name) => plan.personal || !(name in PERSONAL_READS))
    const submitted = plan.bodyRead ? await readSubmission(c, plan) : []
    const text = JSON.stringify([...reads.map((name) => READS[name](c)), ...submitted])
    for (const name of plan.effects) EFFECTS[name](c)
    return RESPONSES[plan.response](c, text)
  }

  const app = new Hono().onError(onError).notFound((c) => c.text(`Nothing at ${c.req.path}`, 404))
  app.use(contextStorage(), (c, next) => {
    c.set('user', userOf(c))
    return tenant.run(userOf(c), next)
  })
  for (const name of plan.middleware) app.use(MIDDLEWARE[name]())
  const options = { name: 'page', scope: plan.personal ? userOf : 'public', retries: 2, backoff: 0 }
  const last = workers?.wrap({ ...options, ...plan.freshness, grace: plan.grace ?? 0 }, handler) ?? handler
  if (!plan.bodyRead) return app.get('/report/:year', last)
  if (workers) app.use(workers.submissions())
  const reading = plan.bodyMiddleware.map((name) => BODY_MIDDLEWARE[name]())
  return app.on(['POST', 'PUT', 'PATCH', 'DELETE'], '/report/:year', ...reading, last)
}
