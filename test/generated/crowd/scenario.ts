// Crowds, as plain data: many Workers of one job, in several scopes and on two apps that share storage.
import fc from 'fast-check'

const record = (fields) => fc.record(fields, { noNullPrototype: true })

/**
 * What the job does, in turn. `work` stops at a gate, and `flaky` throws once after it. `child` waits for another Worker,
 * which for a defined job is under the same caps. `brief` is a `waitFor` that soon times out, and is then awaited again.
 */
const stages = fc.constantFrom('work', 'work', 'flaky', 'child', 'waitFor', 'waitFor', 'brief')

/** A cap of 0 is one that is not set. */
const crowds = record({
  wrapped: fc.boolean(),
  maxRunning: fc.constantFrom(0, 1, 1, 2, 3),
  maxRunningPerScope: fc.constantFrom(0, 0, 1, 1, 2),
  rate: fc.constantFrom(0, 0, 3, 5),
  concurrency: fc.constantFrom(0, 0, 1, 2),
  abandons: fc.boolean(),
  stages: fc.array(record({ type: stages }), { minLength: 1, maxLength: 3, size: 'max' }),
})

const WEIGHTS = {
  start: 3,
  pass: 6,
  send: 6,
  rerun: 2,
  join: 1,
  cancel: 1,
  reset: 1,
  close: 2,
  deploy: 1,
  crash: 2,
}

/** `pick` chooses among Workers, gates and scopes, and `app` is who acts. With `hurry`, it races with the event before it. */
const eventOf = (type) => record({ type, pick: fc.nat(11), app: fc.nat(1), hurry: fc.boolean() })

const start = eventOf(fc.constant('start'))
const event = eventOf(
  fc.constantFrom(...Object.entries(WEIGHTS).flatMap(([type, weight]) => Array(weight).fill(type))),
)

export const crowdScenarios = fc
  .tuple(crowds, start, start, fc.array(event, { minLength: 3, maxLength: 14, size: 'max' }))
  .map(([crowd, first, second, rest]) => ({ crowd, history: [first, second, ...rest] }))

export const printCrowd = ({ wrapped, stages, ...options }) =>
  `${wrapped ? 'wrap' : 'define'}(${JSON.stringify(options)}): ${stages.map(({ type }) => type).join(', ')}`
