// One process of the fleet. It answers the clients' requests, and runs whichever it claims.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Hono } from 'hono'
import { createWorkers } from 'hono-worker'
import { ENGINES } from './engines.js'
import { LEASE } from './faults.js'
import { note } from './journal.js'
import { chance } from './random.js'
import { isStreamed, resultAsStream } from './streams.js'
import { CAPS, jobOf, TIMED_OUT, WAIT_TIMEOUT } from './workload.js'

const { engine, place, journal, seed } = JSON.parse(process.argv[2])
const log = (level) => (fields, message) =>
  note(journal, { type: 'log', level, message, error: fields.err?.message })

const workers = createWorkers({
  ...(await ENGINES[engine].connect(place)),
  lease: LEASE,
  ttl: Infinity,
  failureTtl: Infinity,
  logger: { info: log('info'), warn: log('warn'), error: log('error') },
})

async function work(n, job) {
  const { attempt } = job
  const { name, scope, wait } = jobOf(seed, n)
  note(journal, { type: 'began', n, attempt, job: name, scope })

  async function step(name) {
    const value = await job.step(name, async () => {
      const made = randomUUID()
      note(journal, { type: 'ran', n, attempt, step: name, value: made })
      await sleep(20 + 160 * chance(seed, n, name))
      note(journal, { type: 'made', n, attempt, value: made })
      return made
    })
    note(journal, { type: 'got', n, attempt, step: name, value })
    job.progress({ message: name })
    return [name, value]
  }

  async function waitForAnswer() {
    note(journal, { type: 'waits', n, attempt })
    const options = wait === 'unanswered' ? { timeout: WAIT_TIMEOUT } : {}
    const value = await job.waitFor('answer', options).catch((error) => {
      if (wait === 'unanswered' && error.name === 'TimeoutError') return TIMED_OUT
      throw error
    })
    note(journal, { type: 'received', n, attempt, value })
    return value
  }

  const first = await step('first')
  if (attempt === 1 && chance(seed, n, 'throws') < 0.1) throw new Error('A planned failure')
  const answer = wait && (await waitForAnswer())
  const middle = await Promise.all([step('left'), step('right')])
  const result = { attempt, answer, steps: Object.fromEntries([first, ...middle, await step('last')]) }
  return isStreamed(n) ? resultAsStream(result, () => sleep(60)) : result
}

const RETRIES = { retries: 1, backoff: 50 }
const defined = {
  plain: workers.define('plain', work, RETRIES),
  capped: workers.define('capped', work, { ...RETRIES, ...CAPS.capped }),
}
const numberIn = (c) => Number(c.req.param('n'))
const app = new Hono().get(
  '/:n',
  workers.wrap(
    { name: 'wrapped', scope: (c) => jobOf(seed, numberIn(c)).scope, ...RETRIES, ...CAPS.wrapped },
    async (c) => c.json({ id: c.var.job.id, ...(await work(numberIn(c), c.var.job)) }),
  ),
)
app.onError((error, c) => error.getResponse?.() ?? c.json({ detail: error.message }, 500))

workers.on('started', ({ id, name, attempt, startedAt }) =>
  note(journal, { type: 'started', id, job: name, attempt, startedAt: startedAt.getTime() }),
)
workers.on('succeeded', ({ id, attempt, result }) =>
  note(journal, { type: 'committed', id, attempt: result.attempt ?? attempt }),
)

/** A wrapped handler needs a request after each crash, so only its outcome is a final answer. */
async function requestPage(n) {
  const response = await app.request(`/${n}`, { headers: { Accept: 'application/json' } })
  const { status } = response
  const { id, detail } = await response.json()
  if (id) return { id, final: status !== 202 }
  throw Object.assign(new Error(detail), { name: status === 503 ? 'UnavailableError' : `status ${status}` })
}

const REQUESTS = {
  async visit({ n }) {
    const { name, scope } = jobOf(seed, n)
    const { id, final = true } = await (defined[name]?.start(n, { scope }) ?? requestPage(n))
    note(journal, { type: 'accepted', n, id })
    return { id, final }
  },

  async send({ n, id }) {
    const value = randomUUID()
    note(journal, { type: 'sending', n, value })
    note(journal, { type: 'sent', n, value, unfinished: await workers.send(id, 'answer', value) })
    return { final: true }
  },
}

process.on('message', (request) =>
  REQUESTS[request.type](request).then(
    (answer) => process.send({ ...request, ...answer }, () => {}),
    (error) => note(journal, { type: 'refused', n: request.n, name: error.name, error: error.message }),
  ),
)
process.on('disconnect', () => workers.close())
process.send('ready')
