import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { postgres } from 'hono-worker/postgres'
import { onTestFinished } from 'vitest'
import { node } from '../support/processes.js'
import { open } from '../support/workers.js'

export const openOn = (place, options) => open({ engine: postgres(place), ...options })

export const warningsOf = ({ lines }) =>
  lines.filter(({ level }) => level !== 'info').map(({ message }) => message)

/** Runs `code` in a process of its own, with `workers` open on `place`. */
export function script(place, code, env) {
  const source = `import { createWorkers } from 'hono-worker'
    import { postgres } from 'hono-worker/postgres'
    const workers = createWorkers({ engine: postgres(${JSON.stringify(place)}), limits: { streamSize: 2 ** 30 } })
    ${code}`
  return node(['--input-type=module', '--eval', source], { env })
}

/** Stands between an engine and the test's Postgres, to go silent as a cut cable does, or to lose an answer. */
export async function relay(url) {
  const sockets = new Set()
  let silent = false
  let trap
  const server = createServer((client) => {
    const database = connect(new URL(url).port, '127.0.0.1')
    let losesAnswer = false
    for (const [from, to] of [
      [client, database],
      [database, client],
    ]) {
      sockets.add(from.on('error', () => {}).on('close', () => to.destroy()))
      from.on('data', (bytes) => {
        if (from === client && trap && bytes.includes(trap)) [losesAnswer, trap] = [true, undefined]
        // Postgres has committed by the time that it says that it is ready again.
        if (from === database && losesAnswer) return bytes.includes('Z\0\0\0\x05') && client.destroy()
        if (!silent) to.write(bytes)
      })
    }
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  const cut = () => {
    for (const socket of sockets) socket.destroy()
  }
  onTestFinished(() => cut(server.close()))
  return {
    url: url.replace(new URL(url).port, server.address().port),
    silence() {
      silent = true
    },
    mend() {
      silent = false
      cut()
    },
    /** The first statement that holds `text` is carried out, and then its connection breaks. */
    loseAnswerTo(text) {
      trap = text
    },
    isArmed: () => trap !== undefined,
  }
}
