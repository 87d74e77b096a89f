import { Hono } from 'hono'
import { heading, interleaved, line, median, printAll, spread } from '../support/figures.js'
import { connection, listen } from '../support/http.js'
import { openWorkers } from '../support/queues.js'

export async function subject(place) {
  const workers = await openWorkers(place)
  const handler = async (c) => c.json({ order: (await c.req.json()).order }, 201)
  const app = new Hono()
    .post('/bare', handler)
    .use(workers.submissions())
    .post('/wrapped', workers.wrap({ name: 'order', scope: (c) => c.req.header('x-user') }, handler))
  const port = await listen(app)
  return { port: () => port }
}

let orders = 0

function post(path, keyed) {
  const body = JSON.stringify({ order: ++orders, note: 'n'.repeat(500) })
  const key = keyed ? `Idempotency-Key: order-${orders}\r\n` : ''
  return (
    `POST ${path} HTTP/1.1\r\nHost: bench.test\r\nX-User: ada\r\nContent-Type: application/json\r\n` +
    `${key}Content-Length: ${body.length}\r\n\r\n${body}`
  )
}

export default async function submit(scratch) {
  heading("An API client's POST that ends within `grace`, on SQLite, one at a time")
  const call = await scratch.subject(import.meta.url, scratch.file())
  let answered
  const socket = await connection(await call('port'), (status) => answered(status))

  const sample = (path, keyed) => async () => {
    const times = []
    while (times.length < 200) {
      const from = performance.now()
      const status = await new Promise((resolve) => {
        answered = resolve
        socket.write(post(path, keyed))
      })
      if (status !== 201) throw new Error(`A POST was answered with ${status}`)
      times.push(performance.now() - from)
    }
    return median(times)
  }

  try {
    const samples = await interleaved(7, {
      bare: sample('/bare'),
      wrapped: sample('/wrapped'),
      'wrapped, with an Idempotency-Key': sample('/wrapped', true),
    })
    printAll(samples, ' ms')
    for (const name of Object.keys(samples).slice(1)) {
      const more = samples[name].map((time, round) => time - samples.bare[round])
      line(`${name} − bare`, spread(more, ' ms'))
    }
  } finally {
    socket.destroy()
  }
}
