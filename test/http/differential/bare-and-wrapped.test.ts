// Interleaved users send the same requests to a bare and a wrapped route, and must get the same responses.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { open } from '../../support/workers.js'
import { CLIENTS, summary } from './clients.js'
import { apps, build, onError } from './generate.js'

const visits = fc.array(
  fc.record({
    user: fc.constantFrom('ada', 'bob', 'eve'),
    client: fc.constantFrom(...Object.keys(CLIENTS)),
    language: fc.constantFrom('en', 'de'),
    year: fc.constantFrom(2025, 2026),
    tracked: fc.boolean(),
    turnsLate: fc.nat(20),
  }),
  { minLength: 8, maxLength: 16 },
)

/** Turns the bare route's response into the wrapped one's. Each of these is in docs/wrapping.md. */
function applyIntendedDifferences(expected, actual, plan, visit) {
  const { headers } = expected
  if (actual.headers.age) headers.age = expect.stringMatching(/^\d+$/)
  if (plan.freshness.ttl === 0) headers['cache-control'] = 'no-store'
  if (
    plan.freshness.ttl === 0 &&
    visit.client === 'browser' &&
    actual.headers['cache-control'] === 'private, no-cache'
  ) {
    headers['cache-control'] = 'private, no-cache'
  } else if (plan.personal)
    headers['cache-control'] = ['private', headers['cache-control']].filter(Boolean).join(', ')

  // A panel that was polling gets an error as a 200, and so does the middleware after it.
  if (visit.client === 'panel' && expected.status === 404 && actual.status === 200) {
    expected.status = 200
    headers['cache-control'] = 'no-store'
    if (headers['x-answered']) headers['x-answered'] = `${visit.user} 200`
    if (plan.middleware.includes('etag')) headers.etag = expect.any(String)
  }
}

async function compare(plan, bare, wrapped, visit) {
  const { user, language, year, tracked, turnsLate } = visit
  const client = CLIENTS[visit.client]
  const url = `http://localhost/report/${year}?n=1`
  const headers = {
    ...client.headers,
    'X-User': user,
    'Accept-Language': language,
    'Accept-Encoding': 'gzip',
    Cookie: `session=${user}`,
    Origin: `http://${user}.test`,
  }
  for (let turn = 0; turn < turnsLate; turn++) await new Promise(setImmediate)
  // The handler is not shown tracking parameters.
  const actual = await summary(
    await client.visit(wrapped, tracked ? `${url}&utm_term=${user}` : url, headers),
  )
  const expected = await summary(await bare.request(url, { headers }))
  applyIntendedDifferences(expected, actual, plan, visit)
  expect(actual).toEqual(expected)
}

test('every user gets what the bare route gives them', async () => {
  const property = fc.asyncProperty(apps, visits, async (plan, all) => {
    const workers = open({ onError, concurrency: plan.concurrency })
    const [bare, wrapped] = [build(plan), build(plan, workers)]
    try {
      // Later rounds meet stored pages, stale ones, and the pages that refreshed those.
      for (let round = 0; round < 3; round++) {
        await Promise.all(all.map((visit) => compare(plan, bare, wrapped, visit)))
      }
    } finally {
      await workers.close({ timeout: 0 })
    }
  })
  const { SEED = 1, RUNS = 40 } = process.env
  await fc.assert(property, { seed: Number(SEED), numRuns: Number(RUNS), endOnFailure: true })
})
