import { expect, test } from 'vitest'
import { verifyCaps } from '../../bench/chaos/verify-caps.js'
import { checkWait } from '../../bench/chaos/verify-waits.js'
import { CAPS, TIMED_OUT } from '../../bench/chaos/workload.js'

function capsPassed(journal: object[]): string[] {
  const violations: string[] = []
  verifyCaps(journal, violations)
  return violations.map((violation) => /passed its (\w+)/.exec(violation)?.[1] ?? violation)
}

const began = (n: number, scope = `s${n}`) => ({ type: 'began', n, attempt: 1, job: 'wrapped', scope })
const made = (n: number) => ({ type: 'made', n, attempt: 1, value: `v${n}` })
const stored = (n: number) => [made(n), { type: 'got', n, attempt: 1, value: `v${n}` }]

test('the chaos check notices too many attempts at once', () => {
  expect(capsPassed([began(0), began(1), ...stored(0), began(2), ...[1, 2].flatMap(stored)])).toEqual([])
  expect(capsPassed([began(0), began(1), began(2), ...[0, 1, 2].flatMap(stored)])).toEqual(['maxRunning'])
  expect(capsPassed([began(0, 'a'), began(1, 'a'), ...[0, 1].flatMap(stored)])).toEqual([
    'maxRunningPerScope',
  ])
})

test('an attempt has no place while it waits, or once its steps are refused', () => {
  const back = { type: 'received', n: 0, attempt: 1 }
  expect(capsPassed([began(0, 'a'), began(1, 'a'), ...stored(1), made(0)])).toEqual([])
  expect(capsPassed([began(0, 'a'), began(1, 'a'), ...stored(1), back, ...stored(0)])).toEqual([])
  expect(capsPassed([began(0, 'a'), began(1, 'a'), back, ...stored(1), ...stored(0)])).toEqual([
    'maxRunningPerScope',
  ])
})

test('the chaos check notices a rate that is passed across the edge of a fixed window', () => {
  const { limit, per } = CAPS.wrapped.rate
  const started = (at: number) => ({ type: 'started', job: 'wrapped', startedAt: at, at })
  const full = Array.from({ length: limit }, () => started(per - 10))
  expect(capsPassed([...full, started(2 * per - 10)])).toEqual([])
  expect(capsPassed([...full, started(per + 10)])).toEqual(['rate'])
})

const sent = (value: string, unfinished = true) => [
  { type: 'sending', value },
  { type: 'sent', value, unfinished },
]
const received = (value: string) => ({ type: 'received', value, at: 10 })

test.each([
  ['never received the value that it was sent', sent('a')],
  ['refused a value while it was unfinished', sent('a', false)],
  ['lost its first value to a later one', [...sent('a'), ...sent('b'), received('b')]],
  ['received a value that it was never sent', [...sent('a'), received('b')]],
  ['saw two outcomes of its wait', [...sent('a'), received('a'), received('b')]],
  ['timed out early', [{ type: 'waits', at: 0 }, received(TIMED_OUT)]],
])('the chaos check notices a job that %s', (what, entries) => {
  const complaints: string[] = []
  checkWait({ state: 'queued' }, entries, (complaint: string) => complaints.push(complaint))
  expect(complaints).toEqual([what])
})
