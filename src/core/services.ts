import type { EngineFactory } from '../engine/engine.js'
import type { JobSettings } from '../jobs/defaults.js'
import type { Definition } from '../jobs/definition.js'
import type { Limits } from '../jobs/types.js'
import type { AttemptServices } from '../runner/attempt-state.js'
import type { Runner } from '../runner/runner.js'
import type { Logger } from '../support/logger.js'

export interface CoreOptions {
  engine: EngineFactory
  logger: Logger
  concurrency: number
  run: boolean
  lease: number | undefined
  defaults: JobSettings
  limits: Required<Limits>
}

/** What the parts of a `Core` know of it. */
export interface Services extends AttemptServices {
  options: CoreOptions
  runner: Runner
  definitions: Map<string, Definition>
}
