// Generated job programs under generated histories, compared with a plain model. The apps load the build.
//
//   GENERATED_RUNS=2000   The long mode: that many scenarios, from a new seed
//   GENERATED_SEED=7      The seed
//   GENERATED_SHRINK=300  Seconds to spend on making the failing scenarios smaller
//   GENERATED_REPLAY='…'  Only the scenario that a failure printed
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { playBatch } from './batch.js'
import { histories, withCrashes } from './history.js'
import { programs, uses } from './program.js'
import { samples } from './samples.js'
import { shrink, smallest } from './shrink.js'

const { GENERATED_RUNS, GENERATED_SEED, GENERATED_SHRINK, GENERATED_REPLAY } = process.env
const BATCH = 60
const isLong = GENERATED_RUNS !== undefined
const runs = Number(GENERATED_RUNS ?? 36)
const seed = Number(GENERATED_SEED ?? (isLong ? Date.now() % 2 ** 31 : 1))
const shrinkFor = Number(GENERATED_SHRINK ?? (isLong ? 300 : 10)) * 1000

// After two crashes a process runs one Worker at a time, in an order that the model does not know.
const scenarios = fc.tuple(programs, histories).map(([program, history]) => ({
  program,
  history: withCrashes(isLong && !uses(program, 'wait') ? 2 : 1, history),
}))

test(`generated programs do as the model says, with seed ${seed}`, { timeout: 0 }, async () => {
  const all = GENERATED_REPLAY
    ? [JSON.parse(GENERATED_REPLAY)]
    : [...samples, ...fc.sample(scenarios, { seed, numRuns: runs })]
  const kinds = new Map()
  for (let at = 0; at < all.length; at += BATCH) {
    for (const fault of (await playBatch(all.slice(at, at + BATCH))).flat())
      kinds.set(fault.kind, [...(kinds.get(fault.kind) ?? []), fault])
    if (isLong) console.log(`Seed ${seed}, ${Math.min(at + BATCH, all.length)} runs:`, [...kinds.keys()])
  }

  const examples = [...kinds.values()].map((faults) => (faults[0].scenario ? smallest(faults) : faults[0]))
  const reports = (await shrink(examples, 2 * BATCH, Date.now() + shrinkFor)).map(
    ({ kind, detail, scenario }) =>
      [
        `### ${kind} (${kinds.get(kind).length} of ${all.length} runs)`,
        detail,
        ...(scenario ? [`GENERATED_REPLAY='${JSON.stringify(scenario)}'`] : []),
      ].join('\n'),
  )
  expect([...kinds.keys()], `\n${reports.join('\n\n')}\n\n`).toEqual([])
})
