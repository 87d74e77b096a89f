// What the stores on a database server share: loading the driver, and telling the log and the engine of outages.
import { lateRequire } from '../support/late-require.js'
import { throttledWarn } from '../support/logger.js'
import type { StoreHost } from './store.js'

/** `advice` is the error's message if the package is not installed. */
export function loadDriver<Driver>(name: string, advice: string): Driver {
  try {
    return lateRequire()(name)
  } catch (cause) {
    throw Object(cause).code === 'MODULE_NOT_FOUND' ? new Error(advice, { cause }) : cause
  }
}

/** The server answers, but cannot be used until someone changes something. */
export class SetupError extends Error {}

/** An `address` names the server, and is never the URL, which may hold a password. */
export interface Outages {
  down(address: string | undefined, err: Error): void
  /** `wasCut` is for a connection that broke, and was made again before any call had failed. */
  up(address: string, wasCut?: boolean): void
}

export function reportOutages(server: 'Redis' | 'Postgres', host: StoreHost): Outages {
  const { logger } = host
  const warn = throttledWarn(logger)
  const field = server.toLowerCase()
  let reported: string | undefined

  return {
    down(address, err) {
      const fields = { [field]: address, err }
      if (!(err instanceof SetupError)) warn(fields, `${server} is out of reach, and will be tried again`)
      else if (err.message !== reported) logger.error(fields, `${server} is not set up for hono-worker`)
      reported = err.message
    },

    up(address, wasCut = false) {
      const wasDown = reported !== undefined
      reported = undefined
      if (wasDown) logger.info({ [field]: address }, `${server} is back`)
      if (wasDown || wasCut) host.reconnected()
      host.recordChanged()
      host.workAvailable()
    },
  }
}
