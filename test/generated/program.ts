// Job programs, as plain data. app/job.js runs one on the library, and model-job.ts says what it should do.
import fc from 'fast-check'

const mostly = (usual, rare) => fc.constantFrom(usual, usual, usual, rare)
const node = (type, fields = {}) =>
  fc.record({ type: fc.constant(type), ...fields }, { noNullPrototype: true })
const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })))

/** `fails` is how many times it throws before it works. A `fatal` error is a `NonRetryableError`. */
const failing = (...times) => ({ fails: fc.constantFrom(...times), fatal: mostly(false, true) })

const write = node('write')
const work = node('work', failing(0, 0, 0, 1, 1, 2))
const wait = node('wait', failing(0, 0, 0, 1, 2))

function block(depth, minLength = 0) {
  return fc.array(statement(depth), { minLength, maxLength: 3 })
}

const step = (body, retries = [0, 0, 1, 2]) =>
  node('step', { retries: fc.constantFrom(...retries), large: mostly(false, true), body })

function statement(depth) {
  if (depth === 0) return weighted([3, write], [4, work], [1, wait])
  const inner = block(depth - 1, 1)
  const flaky = fc.tuple(inner, node('work', failing(1, 2))).map(([body, last]) => [...body, last])
  const steps = (body, retries) => step(body, retries).map((one) => [one])
  return weighted(
    [2, write],
    [2, work],
    [1, wait],
    [5, step(inner)],
    [2, step(flaky)],
    [2, node('parallel', { left: inner, right: inner })],
    [1, node('catch', { body: inner, fallback: inner })],
    [3, node('catch', { body: steps(flaky, [0, 0, 1]), fallback: steps(block(0)) })],
    [2, node('late', { first: weighted([3, step(inner)], [1, wait]), meanwhile: inner })],
  )
}

/** With `timesOut`, it has a timeout of 0, and is awaited again after that. */
const waitFor = node('waitFor', { timesOut: mostly(false, true) })

/** A wait must be inside no step and beside no other wait, so it stands only where the job has one branch. */
const withWaits = (bodies) =>
  fc
    .tuple(
      bodies,
      fc.oneof(fc.constant([]), fc.array(fc.tuple(fc.nat(3), waitFor), { minLength: 1, maxLength: 2 })),
    )
    .map(([body, waits]) => waits.reduce((all, [at, one]) => all.toSpliced(at, 0, one), body))

export const programs = fc.record(
  {
    wrapped: fc.boolean(),
    method: fc.constantFrom('GET', 'GET', 'GET', 'GET', 'POST', 'PUT', 'PATCH', 'DELETE'),
    retries: fc.constantFrom(0, 1, 2),
    obeysSignal: fc.boolean(),
    /** It has `maxRunning: 1`, which a run that is alone must never notice. */
    capped: fc.boolean(),
    body: withWaits(fc.oneof(block(1, 1), block(2, 1), block(2, 1), block(3, 1))),
    result: fc.constantFrom('value', 'value', 'stream', 'stream', 'stream', 'Readable'),
    large: fc.boolean(),
    ending: fc.constantFrom('whole', 'whole', 'whole', 'whole', 'whole', 'breaks', 'tooLarge', 'short'),
  },
  { noNullPrototype: true },
)

export const BLOCKS = ['body', 'left', 'right', 'fallback', 'meanwhile']

export const statementsOf = (body) =>
  body.flatMap((one) => [
    one,
    ...statementsOf([...(one.first ? [one.first] : []), ...BLOCKS.flatMap((name) => one[name] ?? [])]),
  ])

export const uses = (program, ...types) => statementsOf(program.body).some(({ type }) => types.includes(type))

/**
 * Names the statements, and settles the options that do not go together. Where a throw ends the attempt, it
 * leaves the other branches running (`failsFast`). Where it may be caught or retried, it waits for them first.
 */
export function compile(program) {
  let count = 0
  function named(given, failsFast) {
    const one = { ...given, name: `${given.type}${++count}`, failsFast }
    const passesThrowOn = failsFast && (one.type === 'parallel' || one.type === 'late')
    if (one.first) one.first = named(one.first, false)
    for (const name of BLOCKS) one[name] &&= one[name].map((inner) => named(inner, passesThrowOn))
    return one
  }
  const { wrapped } = program
  const result = wrapped && program.result === 'Readable' ? 'stream' : program.result
  const ending = result === 'value' || (program.ending === 'short' && !wrapped) ? 'whole' : program.ending
  // Nothing says whether a body that is too short is worth a retry.
  const retries = ending === 'short' ? 0 : program.retries
  const method = (wrapped && program.method) || 'GET'
  return {
    ...program,
    method,
    submitted: method !== 'GET',
    result,
    ending,
    retries,
    body: program.body.map((one) => named(one, true)),
  }
}

const indent = (lines) => lines.map((line) => `  ${line}`)
const printBlock = (body) => indent(body.flatMap((one) => print(one)))

function print(one, prefix = 'await ') {
  const { name, fails, fatal, retries, large } = one
  const throws = fails ? ` // throws ${fatal ? 'a NonRetryableError ' : ''}${fails}x, then works` : ''
  switch (one.type) {
    case 'write':
      return [`job.write('${name}')`]
    case 'work':
      return [`await ${name}()${throws}`]
    case 'wait':
      return [`${prefix}child.wait('${name}')${throws}`]
    case 'waitFor':
      return [
        `await job.waitFor('${name}'${one.timesOut ? `, { timeout: 0 }).catch(() => job.waitFor('${name}')` : ''})`,
      ]
    case 'step':
      return [
        `${prefix}job.step('${name}', async () => {${large ? ' // gives a large value' : ''}`,
        ...printBlock(one.body),
        retries ? `}, { retries: ${retries} })` : '})',
      ]
    case 'parallel':
      return [
        `await ${one.failsFast ? 'all' : 'allSettledThenThrow'}(async () => {`,
        ...printBlock(one.left),
        '}, async () => {',
        ...printBlock(one.right),
        '})',
      ]
    case 'catch':
      return ['try {', ...printBlock(one.body), '} catch {', ...printBlock(one.fallback), '}']
    default:
      return [
        ...print(one.first, `const ${name} = `),
        ...one.meanwhile.flatMap((inner) => print(inner)),
        `await ${name}`,
      ]
  }
}

const ENDINGS = {
  whole: '',
  breaks: ' that breaks once',
  tooLarge: ' that passes limits.streamSize',
  short: ' that is shorter than its Content-Length',
}

export const printProgram = ({
  wrapped,
  method,
  retries,
  capped,
  obeysSignal,
  body,
  result,
  large,
  ending,
}) => [
  `${wrapped ? `${method} wrap` : 'define'}({ retries: ${retries}${capped ? ', maxRunning: 1' : ''} }, async (job) => { // ${obeysSignal ? 'obeys' : 'ignores'} its signal`,
  ...printBlock(body),
  `  return a ${large ? 'large ' : ''}${result}${ENDINGS[ending]}`,
  '})',
]
