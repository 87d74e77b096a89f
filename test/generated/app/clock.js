// Lets the test decide when time is up, so that it never has to wait.
import { engineOn } from '../../../dist/src/engine/engine.js'

const MINUTE = 60_000

/** Far longer than any timer of the library's own. */
const LONG = 6000 * MINUTE

const longTimers = new Map()
const { setTimeout: realSet, clearTimeout: realClear } = globalThis

globalThis.setTimeout = (action, delay, ...args) => {
  const timer = realSet(action, delay, ...args)
  if (delay > LONG) longTimers.set(timer, { delay, fire: () => action(...args) })
  return timer
}

globalThis.clearTimeout = (timer) => {
  longTimers.delete(timer)
  realClear(timer)
}

let timeouts = 0

/** A `timeout` whose timers are known by their length, as no other has it. */
export function longTimeout() {
  const length = LONG + ++timeouts * 10 * MINUTE
  const pending = () => [...longTimers].filter(([, { delay }]) => Math.abs(delay - length) < MINUTE)
  return {
    length,
    isPending: () => pending().length > 0,
    runOut() {
      for (const [timer, { fire }] of pending()) {
        clearTimeout(timer)
        fire()
      }
    },
  }
}

const realNow = Date.now
let skipped = 0
Date.now = () => realNow() + skipped

export function skipTime(milliseconds) {
  skipped += milliseconds
}

/** The engine deletes nothing until the server's clock agrees that it is time. */
export const sharingClock = (factory) =>
  engineOn({
    ...factory,
    openStore(host) {
      const store = factory.openStore(host)
      return { ...store, beat: async (...args) => ({ ...(await store.beat(...args)), now: Date.now() }) }
    },
  })
