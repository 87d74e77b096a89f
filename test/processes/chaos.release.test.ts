import { expect, test } from 'vitest'
import { runChaos } from '../../bench/chaos/run.js'
import { readStreamed, resultAsStream } from '../../bench/chaos/streams.js'
import { verify } from '../../bench/chaos/verify.js'

test('a short chaos run loses no job and repeats no stored step', { timeout: 120_000 }, async () => {
  const plan = { engine: 'sqlite', seed: 1, processes: 4, jobs: 150, faults: 15 }
  const { figures, violations } = await runChaos(plan)
  expect(violations).toEqual([])
  expect(figures.kills + figures.pauses).toBe(15)
  expect(figures['recoveries from a dead process']).toBeGreaterThan(0)
  expect(figures['streams with the right hash']).toBeGreaterThan(10)
})

const journal = [
  { type: 'accepted', n: 0, id: 'w' },
  { type: 'began', n: 0, attempt: 1 },
  { type: 'ran', n: 0, attempt: 1, step: 's', value: 'v' },
  { type: 'got', n: 0, attempt: 1, step: 's', value: 'v' },
  { type: 'began', n: 0, attempt: 2 },
  { type: 'committed', id: 'w', attempt: 2 },
]
const worker = { id: 'w', state: 'succeeded', attempt: 2, result: { attempt: 2, steps: { s: 'v' } } }

test.each([
  ['ran the stored step s again', { type: 'ran', n: 0, attempt: 2, step: 's', value: 'other' }],
  ['saw two values of step s', { type: 'got', n: 0, attempt: 2, step: 's', value: 'other' }],
  ['committed 2 results', { type: 'committed', id: 'w', attempt: 2 }],
  ['was accepted as 2 Workers', { type: 'accepted', n: 0, id: 'other' }],
  ['had one attempt run twice', { type: 'began', n: 0, attempt: 2 }],
  ['kept the result of attempt 2, not of its last', { type: 'began', n: 0, attempt: 3 }],
])('the chaos check notices a job that %s', (what, entry) => {
  expect(verify(1, [...journal, entry], [worker]).violations).toEqual([`Job 0 ${what}`])
})

test('the chaos check notices a stream that is short', async () => {
  const whole = await new Response(resultAsStream(worker.result, () => {})).blob()
  const violations = async (blob) =>
    verify(1, journal, [{ ...worker, result: await readStreamed(blob.stream()) }]).violations
  expect(await violations(whole)).toEqual([])
  expect(await violations(whole.slice(0, -1))).toEqual(['Job 0 has a stream whose hash is wrong'])
})

test('the chaos check notices a job that is lost or unfinished', () => {
  expect(verify(1, journal, []).violations).toContain('Job 0 is lost')
  expect(verify(1, journal, [{ id: 'w', state: 'running' }]).violations[0]).toContain('ended running')
  const givenUpEarly = { id: 'w', state: 'failed', attempt: 3, error: { name: 'CrashError' } }
  expect(verify(1, journal.slice(0, -1), [givenUpEarly]).violations[0]).toContain('ended failed')
})
