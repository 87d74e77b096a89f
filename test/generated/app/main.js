// The process that holds the apps of many scenarios, and that the test kills. It loads the build.
import { skipTime } from './clock.js'
import { CrowdSite } from './crowd-site.js'
import { isOwnFailure } from './job.js'
import { runningSite, Site } from './site.js'

const sites = new Map()
const send = (message) => process.connected && process.send(message)

function siteOf(scenario, Kind) {
  if (!sites.has(scenario)) sites.set(scenario, new Kind((news) => send({ scenario, ...news })))
  return sites.get(scenario)
}

function blame(kind, error) {
  const site = runningSite.getStore()
  if (site) site.fault(kind, error)
  else send({ fault: `${kind}, outside any job`, detail: String(error?.stack ?? error) })
}

process.on('unhandledRejection', (error) => isOwnFailure(error) || blame('a rejection is unhandled', error))
process.on('uncaughtException', (error) => blame('an exception is uncaught', error))
process.on('rejectionHandled', () => {})
process.on('warning', (warning) => blame('Node gives a warning', warning))

process.on('message', async ({ call, scenario, action }) => {
  try {
    if (scenario === undefined) return send({ call, value: skipTime(action.skip) })
    const site = siteOf(scenario, action.isCrowd ? CrowdSite : Site)
    if (action.type !== 'look') site.wakeEndedAttempts?.()
    send({ call, value: await site[action.type](action) })
  } catch (error) {
    send({ call, error: String(error?.stack ?? error) })
  }
})

if (process.argv.includes('--redis')) await import('hono-worker/redis')
send({ call: 0 })

let before = performance.eventLoopUtilization()
setInterval(() => {
  if (performance.eventLoopUtilization(before).utilization < 0.8) send({ idle: true })
  before = performance.eventLoopUtilization()
}, 100).unref()
