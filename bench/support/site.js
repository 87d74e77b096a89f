// For the measures that keep many loading pages waiting.
import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { coreOf } from '../../dist/src/core/core-behind-workers.js'
import { listen, waitingPage } from './http.js'

export async function until(condition) {
  for (let tries = 0; !condition(); tries++) {
    if (tries > 3000) throw new Error(`Gave up waiting for ${condition}`)
    await sleep(10)
  }
}

/** Starts `count` Workers of a job whose input is a number, and serves their pages at `/0`, `/1` and so on. */
export async function servePages(job, count) {
  const page = job.page({ input: (c) => Number(c.req.param('n')) })
  const port = await listen(new Hono().get('/:n', page, (c) => c.text('done')))
  const started = await Promise.all(Array.from({ length: count }, (_, n) => job.start(n)))
  return { port, ids: started.map(({ id }) => id) }
}

/** Spreads `count` pages evenly over the Workers. They come in groups, so that the server's backlog does not overflow. */
export async function openPages({ port, ids }, count, onText) {
  const open = (page) => waitingPage(port, `/${page % ids.length}`, ids[page % ids.length], onText)
  const sockets = []
  while (sockets.length < count) {
    const length = Math.min(count - sockets.length, 100)
    sockets.push(...(await Promise.all(Array.from({ length }, (_, n) => open(sockets.length + n)))))
  }
  return sockets
}

/** Gives a function that says how many reads the engine has been asked for. */
export function countReads(workers) {
  const { records, queries, chunks } = coreOf(workers, 'workers').engine
  let reads = 0
  for (const [part, methods] of [
    [records, Object.keys(records)],
    [queries, Object.keys(queries)],
    [chunks, ['read']],
  ]) {
    for (const method of methods) {
      const read = part[method].bind(part)
      part[method] = (...args) => ++reads && read(...args)
    }
  }
  return () => reads
}
