import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'

/** Node reads this much from a socket at most. */
const FULL_READ = 64 * 1024

/** Stands between an engine and the test's Redis, to break the connection at an exact command, or to slow it. */
export async function relay(url, { bytesPerSecond = Infinity } = {}) {
  const sockets = new Set()
  let trap
  let open = true
  let target = url

  function dropAll() {
    for (const socket of sockets) socket.destroy()
    sockets.clear()
  }

  const server = createServer((client) => {
    if (!open) return client.destroy()
    const redis = connect(new URL(target).port, '127.0.0.1')
    for (const socket of [client, redis]) sockets.add(socket.on('error', () => {}))
    client.on('close', () => redis.end())
    redis.pipe(client)
    const parts = []
    client.on('data', (part) => {
      parts.push(part)
      // A command may go on in the next read, and a trap has to see it whole.
      if (trap && part.length === FULL_READ) return
      const bytes = Buffer.concat(parts.splice(0))
      if (bytesPerSecond < Infinity) {
        client.pause()
        return setTimeout(
          () => redis.write(bytes, () => client.resume()),
          (bytes.length * 1000) / bytesPerSecond,
        )
      }
      if (!trap || !bytes.includes(trap.text)) return redis.write(bytes)
      const { delivered, sprung } = trap
      trap = undefined
      open = false
      redis.unpipe(client)
      // Redis closes its side once it has carried out all that it was sent.
      redis.resume().end(delivered ? bytes : undefined)
      redis.on('close', () => sprung(dropAll()))
    })
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => dropAll(server.close()))

  const arm = (text, delivered) =>
    new Promise((sprung) => {
      trap = { text, delivered, sprung }
    })
  return {
    url: `redis://127.0.0.1:${server.address().port}`,
    /** The first command that holds `text` never reaches Redis. The line stays cut until `mend()`. */
    cutBefore: (text) => arm(text, false),
    /** That command is carried out, but its reply is lost. */
    cutAfter: (text) => arm(text, true),
    /** For connections from now on. */
    leadTo(other) {
      target = other
    },
    mend() {
      open = true
    },
  }
}
