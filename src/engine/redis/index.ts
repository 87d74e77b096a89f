import type { Engine, EngineFactory, EngineHost, StartResult } from '../engine.js'
import type { Address } from './address.js'
import { openQueues } from './bull.js'
import { Claims } from './claims.js'
import { finder } from './finder.js'
import { Health } from './health.js'
import { Holdings } from './holdings.js'
import { Link } from './link.js'
import { listen } from './news.js'
import type { Peers } from './peers.js'
import { Presence } from './presence.js'
import { Records } from './records.js'
import { Reports } from './reports.js'
import { Scheduler } from './scheduler.js'
import { Store } from './store.js'
import { Tickets } from './tickets.js'
import { Transitions } from './transitions.js'
import { startUpkeep } from './upkeep.js'

export const redisEngine = (address: Address, prefix: string, peers: Peers): EngineFactory => ({
  open: (host) => open(address, `{${prefix}}:`, peers, host),
})

function open(address: Address, base: string, peers: Peers, host: EngineHost): Engine {
  const health = new Health(host.logger, address)
  const link: Link = new Link(peers, address, {
    down: (reason) => health.down(reason),
    up() {
      void health.up(link)
      presence.forget()
      host.changed()
      host.available()
    },
  })
  const store = new Store(link, base, host)
  const queues = openQueues(peers, store)
  const records = new Records(store)
  const reports = new Reports(store)
  const tickets = new Tickets(store, queues)
  const holdings = new Holdings(store, records, tickets)
  const parts = { store, records, tickets, holdings }
  const transitions = new Transitions(parts)
  const claims = new Claims(parts, transitions)
  const scheduler = new Scheduler(peers, store, queues, transitions)
  const presence = new Presence(store, () => scheduler.ids())
  const news = listen(peers, address, store)
  const stopUpkeep = startUpkeep({ ...parts, transitions, presence, scheduler, news })

  return {
    start: (request) => store.track(transitions.start(request) as Promise<StartResult>),
    find: finder(store),
    get: records.get,
    revisions: (ids) => reports.revisions(ids),
    claim: (name, limit, suspect) => store.track(claims.claim(name, limit, suspect)),
    claimWrapped: (id) => store.track(claims.claimWrapped(id)),
    saveProgress: (attempt, progress) => transitions.saveProgress(attempt, progress),
    saveStep: (attempt, name, value) => records.saveStep(attempt, name, value),
    settle: (attempt, outcome) => store.track(transitions.settle(attempt, outcome)),
    steps: (id) => reports.steps(id),
    cancel: (id) => store.track(transitions.cancel(id)),
    remove: async (key, id) => (await store.track(transitions.deleted(records.remove(key, id)))) > 0,
    keep: (id, change) => store.track(records.keep(id, change)),
    schedule: (schedule) => scheduler.add(schedule),
    list: (query) => reports.list(query),
    position: (record) => reports.position(record),
    counts: () => reports.counts(),
    history: (query) => reports.history(query),
    runners: () => presence.live(),
    schedules: async () => scheduler.list((await presence.live()).flatMap((runner) => runner.schedules)),

    async close() {
      stopUpkeep()
      scheduler.stop()
      await store.idle()
      // What cannot be handed back now is recovered when its lease runs out.
      await Promise.allSettled([holdings.close(), presence.leave()])
      await store.idle()
      claims.close()
      news.close()
      link.close()
    },
  }
}
