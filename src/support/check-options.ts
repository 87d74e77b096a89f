import { inspect } from 'node:util'

export interface Rule {
  expected: string
  accepts(value: unknown): boolean
}

/** One rule for each option of `T`, so that the type and the check cannot drift apart. */
export type Rules<T> = Record<keyof T, Rule>

export const rule = (expected: string, accepts: Rule['accepts']): Rule => ({ expected, accepts })

export const either = (...rules: Rule[]): Rule =>
  rule(rules.map((one) => one.expected).join(' or '), (value) => rules.some((one) => one.accepts(value)))

export const finiteDuration = (least: number): Rule =>
  rule(
    `a finite number of milliseconds, ${least} or more`,
    (value) => Number.isFinite(value) && (value as number) >= least,
  )

export const wholeNumber = (least: number, most = Infinity): Rule =>
  rule(
    most < Infinity ? `a whole number from ${least} to ${most}` : `a whole number, ${least} or more`,
    (value) =>
      (Number.isInteger(value) || value === Infinity) && Number(value) >= least && Number(value) <= most,
  )

export const duration = rule(
  'a number of milliseconds, 0 or more',
  (value) => typeof value === 'number' && value >= 0,
)
export const flag = rule('true or false', (value) => typeof value === 'boolean')
export const func = rule('a function', (value) => typeof value === 'function')
export const text = rule('a non-empty string', (value) => typeof value === 'string' && value !== '')
export const object = rule(
  'an object',
  (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
)

export const withMethods = (expected: string, ...methods: string[]): Rule =>
  rule(expected, (value) => methods.every((name) => typeof Object(value)[name] === 'function'))

/** Throws unless `value` passes. `what` names it, as in `define(): the name`. */
export function check(what: string, value: unknown, { expected, accepts }: Rule): void {
  if (accepts(value)) return
  const got = inspect(value, { depth: 0, maxStringLength: 40, breakLength: Infinity })
  throw new TypeError(`${what} must be ${expected}, but is ${got}`)
}

/** Throws on an unknown or ill-typed option. Returns a copy without the undefined ones. */
export function checkOptions<T extends object>(where: string, options: T, rules: Record<string, Rule>): T {
  check(`${where}: options`, options, object)
  const given: Record<string, unknown> = {}
  for (const [name, value] of Object.entries(options)) {
    const known = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (!known) throw new TypeError(`${where}: unknown option "${name}". ${advise(name, Object.keys(rules))}`)
    if (value === undefined) continue
    check(`${where}: option "${name}"`, value, known)
    given[name] = value
  }
  return given as T
}

/** Some options belong to a call next door, where "did you mean" would only mislead. */
export function refuseMisplaced(where: string, options: unknown, rules: object, rightPlace: string): void {
  const name = Object.keys(Object(options)).find((one) => Object.hasOwn(rules, one))
  if (name) throw new TypeError(`${where}: option "${name}" belongs in ${rightPlace}`)
}

/** The options among `options` that `rules` describes. */
export function pick<T>(options: object, rules: Rules<T>): Partial<T> {
  return Object.fromEntries(Object.entries(options).filter(([name]) => name in rules)) as Partial<T>
}

function advise(name: string, known: string[]): string {
  const [nearest] = known
    .map((option) => ({ option, edits: distance(name.toLowerCase(), option.toLowerCase()) }))
    .filter(({ edits }) => edits <= Math.ceil(name.length / 2))
    .sort((a, b) => a.edits - b.edits)
  return nearest ? `Did you mean "${nearest.option}"?` : `The options are ${known.join(', ')}.`
}

function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (const [i, letter] of [...a].entries()) {
    let left = i + 1
    row = row.map((above, j, previous) => {
      if (j > 0) left = Math.min(left + 1, above + 1, (previous[j - 1] ?? 0) + Number(letter !== b[j - 1]))
      return left
    })
  }
  return row[b.length] ?? 0
}
