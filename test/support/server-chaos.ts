import { expect, test } from 'vitest'
import { runChaos } from '../../bench/chaos/run.js'

export function testChaosOn(server) {
  test(`a short chaos run with restarts of ${server} loses no job`, { timeout: 180_000 }, async () => {
    const plan = { engine: server.toLowerCase(), seed: 1, processes: 4, jobs: 150, faults: 15 }
    const { figures, violations } = await runChaos(plan)
    expect(violations).toEqual([])
    expect(figures[`${server} restarts`]).toBeGreaterThan(0)
    // Which of the three kinds a recovery is logged as depends on which process comes first.
    const kinds = ['dead', 'frozen', 'dead or frozen'].map(
      (kind) => figures[`recoveries from a ${kind} process`],
    )
    expect(Math.max(...kinds)).toBeGreaterThan(0)
  })
}
