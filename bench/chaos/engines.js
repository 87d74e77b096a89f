import { join } from 'node:path'

/**
 * For each engine, `prepare(folder)` makes empty storage and gives:
 * - `place`: JSON that tells a process where the storage is
 * - `faults`: what can go wrong with the storage itself, in the form of faults.js
 * - `stop()`, if anything was started
 *
 * `connect(place)` turns that JSON into options for `createWorkers`.
 */
export const ENGINES = {
  sqlite: {
    prepare: (folder) => ({ place: join(folder, 'workers.db'), faults: {} }),
    connect: (database) => ({ database }),
  },
}
