// Which Worker a submission means. The digests are stored, so this is part of the data format.
import { createHmac, randomUUID } from 'node:crypto'
import type { Context } from 'hono'
import { digest, PUBLIC } from '../../jobs/identity.js'
import { runAsHandler } from '../handler/forward-context.js'
import { detachedContext } from '../handler/handler-context.js'
import type { JobRequest } from '../job-request.js'
import { type ScopeOption, scopeOf } from '../scope-and-key.js'
import type { SubmittedBody } from './body.js'
import type { Passage } from './middleware.js'

/** The header is a quoted string, but most clients leave the quotes out. */
export const idempotencyKeyOf = (c: Context): string | undefined =>
  c.req.header('idempotency-key')?.replace(/^"(.*)"$/, '$1')

/** The digest of a submission's scope. It throws unless the GETs that follow the submission will have the same. */
export async function followableScope(
  request: JobRequest,
  option: ScopeOption,
  { variables }: Passage,
): Promise<string> {
  if (option === PUBLIC) return ''
  const { c, route } = request
  const { name } = route.definition
  const scope = await scopeOf(c, option, name)

  const headers = [...c.req.raw.headers].filter(([header]) => !/^content-(type|length)$/.test(header))
  const get = detachedContext(request, new Request(c.req.url, { headers }), variables)
  get.req.valid = () => undefined as never
  let cause: unknown
  try {
    if ((await runAsHandler(get, c, async () => scopeOf(get, option, name))) === scope) return scope
  } catch (error) {
    cause = error
  }
  throw new TypeError(
    `The scope of job "${name}" has to be the same for the GET that follows a submission, so it cannot use the body, ` +
      'validated data, or a variable that is set after workers.submissions(). Put submissions() after your auth.',
    { cause },
  )
}

/** Neither has the job's `version` in it, so a deploy never makes a repeat run again. */
export async function keyAndContent(
  { c, route }: JobRequest,
  scope: string,
  body: SubmittedBody,
): Promise<{ key: string; content?: string }> {
  const idempotencyKey = idempotencyKeyOf(c)
  const keyFor = (...parts: string[]): string =>
    digest(JSON.stringify(['submission', route.definition.name, scope, ...parts]))
  // Strangers share the public scope, and each is owed a run.
  if (!idempotencyKey && !scope) return { key: keyFor(randomUUID()) }

  const { hostname, pathname, search } = new URL(c.req.url)
  const sent = [c.req.method, hostname, pathname + search, await body.content()]
  if (!idempotencyKey) return { key: keyFor(...sent) }
  const content = createHmac('sha256', idempotencyKey).update(JSON.stringify(sent)).digest('base64url')
  return { key: keyFor(idempotencyKey), content }
}
