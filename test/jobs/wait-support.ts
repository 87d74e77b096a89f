import { expect } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { waitOf } from '../../src/engine/record.js'

export const recordOf = (workers, id) => coreOf(workers).engine.records.get(id)

/** Gives a Worker's record once it is stored as waiting for this name. */
export async function waitingFor(workers, id, name) {
  let record: unknown
  const current = async () => {
    record = await recordOf(workers, id)
    return waitOf(record)?.name
  }
  await expect.poll(current, { interval: 5 }).toBe(name)
  return record
}
