import type { Address } from './address.js'
import { unescapeName } from './codec.js'
import { Link } from './link.js'
import type { Peers } from './peers.js'
import type { Store } from './store.js'

/** Passes on what other processes publish. A message may be lost, which upkeep makes good. */
export function listen(peers: Peers, address: Address, { base, host, runner }: Store): Link {
  const channel = `${base}news`
  // The other connection reports an outage.
  const link = new Link(peers, address, { up: subscribe, down() {} })

  async function subscribe(): Promise<void> {
    try {
      await link.call(() => link.client.subscribe(channel))
      host.changed()
    } catch (err) {
      if (link.client.status !== 'ready') return
      host.logger.warn({ err, channel }, 'Redis refused a subscription, so pages will hear of changes late')
    }
  }

  link.client.on('message', (_channel, message: string) => {
    const [kind, sender, ...subjects] = message.split(' ')
    if (sender === runner) return
    if (kind === 'changed') for (const id of subjects) host.changed(id)
    else if (kind === 'available') for (const job of subjects) host.available(unescapeName(job))
  })
  return link
}
