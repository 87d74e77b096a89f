// The same comparison for POST, PUT, PATCH and DELETE.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { open } from '../../support/workers.js'
import { SUBMITTERS, summary } from './clients.js'
import { BODIES, build, onError, submittingApps } from './generate.js'

const submissions = fc.array(
  fc.record({
    user: fc.constantFrom('ada', 'bob'),
    client: fc.constantFrom(...Object.keys(SUBMITTERS)),
    method: fc.constantFrom('POST', 'PUT', 'PATCH', 'DELETE'),
    body: fc.constantFrom(...Object.keys(BODIES)),
    keyed: fc.boolean(),
  }),
  { minLength: 4, maxLength: 8 },
)

/** Each of these is in docs/wrapping.md. */
function applyIntendedDifferences(expected, actual, plan, { user, client }, followed) {
  const { headers } = expected
  if (actual.headers.age) headers.age = expect.stringMatching(/^\d+$/)
  if (plan.freshness.ttl === 0)
    headers['cache-control'] =
      client === 'browser' && actual.headers['cache-control'] === 'private, no-cache'
        ? 'no-cache'
        : 'no-store'
  if (followed) headers['cache-control'] = ['private', headers['cache-control']].filter(Boolean).join(', ')
  if (followed && client === 'panel' && expected.status === 404) {
    expected.status = 200
    headers['cache-control'] = 'no-store'
    if (headers['x-answered']) headers['x-answered'] = `${user} 200`
  }
}

async function compare(plan, bare, wrapped, submission, number) {
  const { user, method, keyed } = submission
  const client = SUBMITTERS[submission.client]
  const url = 'http://localhost/report/2026?n=1&utm_term=kept'
  const { type, body } = BODIES[submission.body](`row ${number}`)
  const headers = {
    ...client.headers,
    'X-User': user,
    'Accept-Language': 'de',
    'Accept-Encoding': 'gzip',
    'If-Match': '"1"',
    Cookie: `session=${user}`,
    Origin: `http://${user}.test`,
    ...(keyed && { 'Idempotency-Key': `key ${number}` }),
  }
  const init = { method, body, headers: { ...headers, 'Content-Type': type } }
  const { response, followed } = await client.submit(wrapped, url, init, headers)
  const [actual, expected] = [await summary(response), await summary(await bare.request(url, init))]
  applyIntendedDifferences(expected, actual, plan, submission, followed)
  expect(actual).toEqual(expected)
}

test('every submission gets what the bare route gives it', async () => {
  const property = fc.asyncProperty(submittingApps, submissions, async (plan, all) => {
    const workers = open({ onError, concurrency: plan.concurrency })
    const [bare, wrapped] = [build(plan), build(plan, workers)]
    try {
      await Promise.all(all.map((submission, number) => compare(plan, bare, wrapped, submission, number)))
    } finally {
      await workers.close({ timeout: 0 })
    }
  })
  const { SEED = 1, RUNS = 12 } = process.env
  await fc.assert(property, { seed: Number(SEED), numRuns: Number(RUNS), endOnFailure: true })
})
