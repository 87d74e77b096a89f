// A Hono context of the handler's own. With the request's, headers would cross both ways: the real page
// would turn 202 and `no-store`, and the loading page would get the handler's cookies.
import type { Context, HonoRequest, ValidationTargets } from 'hono'
import type { Job } from '../../jobs/types.js'
import type { JobRequest } from '../job-request.js'
import { isIgnored, withoutIgnored } from '../scope-and-key.js'
import { forwardingTo } from './forward-context.js'
import { visibleHeaders } from './hide-request-headers.js'

/** A context with no response of its own yet, for the same route, with `raw` as its request. */
export function detachedContext(
  { c: outer, routeIndex }: JobRequest,
  raw: Request,
  variables: Record<string | symbol, unknown> = outer.var,
): Context {
  const Constructor = outer.constructor as new (request: Request, options: object) => Context
  const inner: Context = new Constructor(raw, {
    env: outer.env,
    path: outer.req.path,
    matchResult: matchResultOf(outer),
    executionCtx: executionContextOf(outer),
    // Hono keeps the not-found handler and the renderer private, so they are called through the request's context.
    notFoundHandler: () => forwardingTo(inner, outer, () => outer.notFound()),
  })
  inner.setRenderer((...args) => forwardingTo(inner, outer, () => outer.render(...args)))
  const layout = outer.getLayout()
  if (layout) inner.setLayout(layout)

  inner.req.routeIndex = routeIndex
  inner.req.valid = outer.req.valid.bind(outer.req)
  // The GET of a submission has the params of its POST.
  if (Object.hasOwn(outer.req, 'param')) inner.req.param = outer.req.param
  for (const name of Reflect.ownKeys(variables)) inner.set(name as string, variables[name])
  return inner
}

/** An attempt may change its form, and the next one has to get it as it was sent. */
function copyOfBody(cache: HonoRequest['bodyCache']): HonoRequest['bodyCache'] {
  if (!cache.formData) return { ...cache }
  const formData = Promise.resolve(cache.formData).then((form) => {
    const copy = new FormData()
    form.forEach((value, name) => void copy.append(name, value))
    return copy
  })
  // A malformed form is the handler's to meet, if it reads it.
  formData.catch(() => {})
  return { ...cache, formData: formData as never }
}

/** With `defaultKey`, the query parameters that it ignores are left out. */
export function handlerContext(request: JobRequest, job: Job, defaultKey: boolean): Context {
  const { req } = request.c
  const { url = defaultKey ? withoutIgnored(req.url) : req.url, ...submitted } = request.submitted ?? {}
  const inner = detachedContext(
    request,
    new Request(url, { ...submitted, headers: visibleHeaders(request.c), signal: job.signal }),
  )
  if (request.submitted) inner.req.bodyCache = copyOfBody(req.bodyCache)
  const valid = (target: keyof ValidationTargets): unknown => {
    const data = req.valid(target as never)
    return defaultKey && target === 'query' ? withoutIgnoredFields(data, req.query()) : data
  }
  inner.req.valid = valid as never
  inner.set('job', job)
  return inner
}

/** A validator may have passed on the whole query. */
function withoutIgnoredFields(data: unknown, query: Record<string, string>): unknown {
  const ignored = Object.keys(query).filter((name) => isIgnored(name) && Object.hasOwn(Object(data), name))
  if (ignored.length === 0) return data
  const copy = Object.assign(Object.create(Object.getPrototypeOf(data)), data)
  for (const name of ignored) delete copy[name]
  return copy
}

/** The router's findings, which hold the params. Hono has them under a symbol that it does not export. */
function matchResultOf({ req }: Context): unknown {
  const symbols = Object.getOwnPropertySymbols(Object.getPrototypeOf(req))
  return symbols.map((symbol) => Reflect.get(req, symbol)).find(Array.isArray)
}

function executionContextOf(c: Context): unknown {
  try {
    return c.executionCtx
  } catch {
    return undefined
  }
}
