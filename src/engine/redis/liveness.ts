// Tells a dead process from a busy one. Each runner listens to a channel of its own, which the system closes when
// its process dies. A busy one has not closed it, and keeps its entry for the lease.

/** A live process that loses its connections has this long to write a heartbeat, before it counts as dead. */
const TIME_TO_RECONNECT = 1500

/**
 * For the heartbeat's script. An entry records which server saw the runner's listener, as a proxy or an ACL
 * may hide it, and a restart or a failover drops it.
 */
export const LISTENERS = `
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or 'unknown'
local function listeners(id) return redis.pcall('PUBSUB', 'NUMSUB', base .. 'runner:' .. id)[2] end
local function serverThatHears(id) return listeners(id) == 1 and server or '' end
local function hasHungUp(id, heardBy) return heardBy == server and listeners(id) == 0 end
`

/** Times are on Redis's clock. */
export class Liveness {
  /** What cut us off may have cut others off too, so only a runner that has written since can be seen to be dead. */
  #trustedSince: number | undefined = 0

  connectionLost(): void {
    this.#trustedSince = undefined
  }

  /** Call it for every runner at each heartbeat. */
  isDead(
    { hungUp, beatAt, silence }: { hungUp: boolean; beatAt: number; silence: number },
    now: number,
  ): boolean {
    this.#trustedSince = Math.min(this.#trustedSince ?? now, now)
    return hungUp && beatAt >= this.#trustedSince && silence >= TIME_TO_RECONNECT
  }
}
