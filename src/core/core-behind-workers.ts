// How the subpaths and the command get behind a `workers` object, without loading the rest of the package.
import type { Core } from './core.js'

/** A registered symbol, as the command and the app may load two copies of this package. */
export const CORE = Symbol.for('hono-worker.core')

/** `what` names the object in the error. */
export function coreOf(workers: unknown, what: string): Core {
  const core: Core | undefined = Object(workers)[CORE]
  if (!core) throw new TypeError(`${what} must be the object that createWorkers() returns`)
  return core
}
