// Generated job programs under generated histories, compared with a plain model, and generated crowds of Workers, held
// to the rules of caps and waits. The apps load the build.
//
//   GENERATED_RUNS=2000   The long mode: that many programs and a third as many crowds, from a new seed
//   GENERATED_SEED=7      The seed
//   GENERATED_SHRINK=300  Seconds to spend on making the failing scenarios smaller
//   GENERATED_REPLAY='…'  Only the scenario that a failure printed
import fc from 'fast-check'
import { expect, inject, test } from 'vitest'
import { playBatch } from './batch.js'
import { crowdSamples } from './crowd/samples.js'
import { crowdScenarios } from './crowd/scenario.js'
import { histories, withCrashes } from './history.js'
import { programs, uses } from './program.js'
import { samples } from './samples.js'
import { shrink, smallest } from './shrink.js'

const { GENERATED_RUNS, GENERATED_SEED, GENERATED_SHRINK, GENERATED_REPLAY } = process.env
const PROGRAMS_AT_ONCE = 60
const CROWDS_AT_ONCE = 20
const isLong = GENERATED_RUNS !== undefined
// On Postgres each scenario costs a schema and several server processes, so only the long mode plays many.
const isBrief = !isLong && !!inject('postgresUrl')
const runs = Number(GENERATED_RUNS ?? (isBrief ? 6 : 36))
const seed = Number(GENERATED_SEED ?? (isLong ? Date.now() % 2 ** 31 : 1))
const shrinkFor = Number(GENERATED_SHRINK ?? (isLong ? 300 : 10)) * 1000

// After two crashes a process runs one Worker at a time, in an order that the model does not know.
const scenarios = fc.tuple(programs, histories).map(([program, history]) => ({
  program,
  history: withCrashes(isLong && !uses(program, 'wait') ? 2 : 1, history),
}))

const programScenarios = () => [...(isBrief ? [] : samples), ...fc.sample(scenarios, { seed, numRuns: runs })]

function crowds() {
  const generated = fc.sample(crowdScenarios, { seed, numRuns: Math.ceil(runs / (isLong ? 3 : 6)) })
  return [...crowdSamples, ...generated.map((one) => ({ ...one, history: withCrashes(1, one.history) }))]
}

const replayed = GENERATED_REPLAY && JSON.parse(GENERATED_REPLAY)

test.skipIf(replayed?.crowd)(
  `generated programs do as the model says, with seed ${seed}`,
  { timeout: 0 },
  () => expectNoFaults(replayed ? [replayed] : programScenarios(), PROGRAMS_AT_ONCE),
)

test.skipIf(replayed?.program)(
  `generated crowds pass no cap, lose no value and strand no Worker, with seed ${seed}`,
  { timeout: 0 },
  () => expectNoFaults(replayed ? [replayed] : crowds(), CROWDS_AT_ONCE),
)

async function expectNoFaults(all, batch) {
  const kinds = new Map()
  for (let at = 0; at < all.length; at += batch) {
    for (const fault of (await playBatch(all.slice(at, at + batch))).flat())
      kinds.set(fault.kind, [...(kinds.get(fault.kind) ?? []), fault])
    if (isLong) console.log(`Seed ${seed}, ${Math.min(at + batch, all.length)} runs:`, [...kinds.keys()])
  }

  const examples = [...kinds.values()].map((faults) => (faults[0].scenario ? smallest(faults) : faults[0]))
  const reports = (await shrink(examples, 2 * batch, Date.now() + shrinkFor)).map(
    ({ kind, detail, scenario }) =>
      [
        `### ${kind} (${kinds.get(kind).length} of ${all.length} runs)`,
        detail,
        ...(scenario ? [`GENERATED_REPLAY='${JSON.stringify(scenario)}'`] : []),
      ].join('\n'),
  )
  expect([...kinds.keys()], `\n${reports.join('\n\n')}\n\n`).toEqual([])
}
