import type { Address } from './address.js'
import { unescapeName } from './codec.js'
import { Link } from './link.js'
import type { Peers } from './peers.js'
import type { Store } from './store.js'

/** Passes on what other processes publish. A message may be lost, which upkeep makes good. */
export function listen(peers: Peers, address: Address, { base, host, runner }: Store): Link {
  const link: Link = new Link(peers, address, {
    up: () =>
      link
        .call(() => link.client.subscribe(`${base}news`))
        .then(
          () => host.changed(),
          (err) => host.logger.info({ err }, 'Could not subscribe to changes, and will poll for them'),
        ),
    // The other connection reports the outage.
    down() {},
  })

  link.client.on('message', (_channel, message: string) => {
    const [kind, sender, ...subjects] = message.split(' ')
    if (sender === runner) return
    if (kind === 'changed') for (const id of subjects) host.changed(id)
    else if (kind === 'available') for (const job of subjects) host.available(unescapeName(job))
  })
  return link
}
