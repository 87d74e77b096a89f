// What happens to a program, as plain data. An event that makes no sense at its moment is left out by the model.
import fc from 'fast-check'

const WEIGHTS = {
  cancel: 2,
  reset: 2,
  timeout: 2,
  close: 3,
  crash: 3,
  deploy: 2,
  retry: 3,
  join: 3,
  stall: 4,
  resume: 1,
  leave: 1,
  refresh: 2,
  send: 4,
  rerun: 1,
}

/**
 * Before each event, the program is let through `after` gates, or up to the gate of that name.
 * `pick` chooses among gates, and among readers.
 */
const events = fc.record(
  {
    after: fc.constantFrom(0, 0, 0, 1, 1, 2, 3, 5, 30, 'return', 'return', 'return', 'tail'),
    type: fc.constantFrom(...Object.entries(WEIGHTS).flatMap(([type, weight]) => Array(weight).fill(type))),
    pick: fc.nat(5),
  },
  { noNullPrototype: true },
)

export const histories = fc.array(events, { minLength: 1, maxLength: 8, size: 'max' })

export function withCrashes(most, history) {
  let crashes = 0
  return history.filter(({ type }) => type !== 'crash' || ++crashes <= most)
}
