// Holds requests open from a second process, so that they weigh nothing in the one that is measured.
import { get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'

process.on('message', async ({ port, count, months }) => {
  for (let n = 0; n < count; n++) {
    const request = { host: '127.0.0.1', port, path: `/${n % months}`, headers: { Prefer: 'wait=60' } }
    get(request).on('error', () => {})
    // A burst would overflow the server's backlog.
    if (n % 100 === 99) await sleep(50)
  }
})
