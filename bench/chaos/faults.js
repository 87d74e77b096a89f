import { setTimeout as sleep } from 'node:timers/promises'

/** Short, so that about half of the pauses outlast it. */
export const LEASE = 1000

/**
 * A fault is drawn in proportion to its `weight`. `strike` gets the fleet and a seeded number from 0 to 1,
 * and resolves once the fault is over. Faults overlap, but never in one process.
 */
export const PROCESS_FAULTS = {
  kills: {
    weight: 6,
    strike: (fleet, chance) => fleet.withOne(chance, (member) => member.killAndReplace()),
  },
  pauses: {
    // Windows has no signal that stops a process.
    weight: process.platform === 'win32' ? 0 : 4,
    strike: (fleet, chance) =>
      fleet.withOne(chance, async (member) => {
        member.signal('SIGSTOP')
        await sleep(((chance * 1000) % 1) * 2.5 * LEASE)
        member.signal('SIGCONT')
      }),
  },
}

export function draw(faults, chance) {
  const entries = Object.entries(faults)
  let left = chance * entries.reduce((sum, [, { weight }]) => sum + weight, 0)
  return entries.find(([, { weight }]) => {
    left -= weight
    return left < 0
  })
}
