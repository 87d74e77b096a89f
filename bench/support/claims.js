// No public call is a claim alone, so these reach the engine as a runner does. Open `workers` with `run: false`.
import { coreOf } from '../../dist/src/core/core-behind-workers.js'

/** What a runner with the default concurrency asks for when all its slots are free. */
export const SLOTS = 16

/** Gives the attempts that one claim begins, the microseconds that it took, and a way to let them succeed. */
export async function timedClaim(workers, name, { expected, caps }) {
  const { transitions } = coreOf(workers, 'workers').engine
  const from = performance.now()
  const attempts = await transitions.claim(name, SLOTS, true, { caps })
  const time = (performance.now() - from) * 1000
  if (attempts.length !== expected)
    throw new Error(`A claim gave ${attempts.length} Workers, not ${expected}`)
  const outcome = { type: 'succeeded', result: new Uint8Array(1) }
  const finish = () => Promise.all(attempts.map((attempt) => transitions.saveOutcome(attempt, outcome)))
  return { attempts, time, finish }
}
