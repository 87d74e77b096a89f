import { expect, test } from 'vitest'
import { runChaos } from '../../bench/chaos/run.js'

test('a short chaos run with restarts of Postgres loses no job', { timeout: 180_000 }, async () => {
  const plan = { engine: 'postgres', seed: 1, processes: 4, jobs: 150, faults: 15 }
  const { figures, violations } = await runChaos(plan)
  expect(violations).toEqual([])
  expect(figures['Postgres restarts']).toBeGreaterThan(0)
  expect(figures['recoveries from a dead or frozen process']).toBeGreaterThan(0)
})
