import { expect, test, vi } from 'vitest'
import { coreOf } from '../../src/core/core-behind-workers.js'
import { sentName, sentNameOf, waitName } from '../../src/jobs/stored-step.js'
import { gate } from '../support/gate.js'
import { open, storage } from '../support/workers.js'
import { waitingFor } from './wait-support.js'

const answer = (_, job) => job.waitFor('answer')

async function waiting(options, body = answer) {
  const workers = open(options)
  const job = workers.define('job', body)
  const { id } = await job.start(1)
  await waitingFor(workers, id, 'answer')
  return { workers, job, id }
}

test('a value that is sent before the job begins is kept, and the first one stays', async () => {
  const place = storage()
  const web = open({ ...place, run: false })
  const { id } = await web.define('job', answer).start(1)
  expect([await web.send(id, 'answer', 'first'), await web.send(id, 'answer', 'second')]).toEqual([
    true,
    true,
  ])
  expect(await open(place).define('job', answer).wait(1)).toBe('first')
  expect(await web.get(id)).toMatchObject({ attempt: 1 })
  expect([await web.send(id, 'answer', 'third'), await web.send('no such id', 'answer')]).toEqual([
    false,
    false,
  ])
})

test('a process that does not define the job wakes it in one that does', async () => {
  const place = storage()
  const { job, id } = await waiting(place)
  expect(await open({ ...place, run: false }).send(id, 'answer', 'yes')).toBe(true)
  expect(await job.wait(1)).toBe('yes')
})

test('a send cuts short neither a delay nor a backoff', async () => {
  const workers = open({ retries: 1, backoff: () => 60_000 })
  const job = workers.define('job', (input, job) =>
    answer(input, job).then(() => Promise.reject(new Error('Blip'))),
  )
  const delayed = await job.start('delayed', { delay: 60_000 })
  const { id } = await job.start('retried')
  await waitingFor(workers, id, 'answer')
  await workers.send(id, 'answer')
  await expect.poll(() => workers.get(id)).toMatchObject({ state: 'queued', attempt: 2 })
  for (const one of [delayed.id, id]) {
    expect(await workers.send(one, 'answer')).toBe(true)
    expect((await coreOf(workers).engine.records.get(one)).runAt).toBeGreaterThan(Date.now() + 30_000)
  }
})

test('the value is copied at the call', async () => {
  const { workers, job, id } = await waiting()
  const value = { n: 1 }
  const sending = workers.send(id, 'answer', value)
  value.n = 2
  await sending
  expect(await job.wait(1)).toEqual({ n: 1 })
})

test("waits have names of their own, whatever a step's or another wait's may be", async () => {
  const workers = open()
  const names = ['a', 'a (sent)', 'a (wait 0)', `a (sent)${' '.repeat(192)}`, '__proto__', 'a\0b\n😀']
  const job = workers.define('job', async (_, job) => {
    const values = []
    for (const name of names) values.push(await job.step(name, () => 'step'), await job.waitFor(name))
    return values
  })
  const { id } = await job.start(1)
  for (const name of names) {
    await waitingFor(workers, id, name)
    await workers.send(id, name, name)
    expect([name, waitName(name, 0), sentName(name)].map(sentNameOf)).toEqual([undefined, undefined, name])
  }
  expect(await job.wait(1)).toEqual(names.flatMap((name) => ['step', name]))
})

test.each(['before it looks', 'between its look and its write'])(
  'a send that meets the suspension %s is not lost',
  async (when) => {
    const place = storage()
    const [workers, other] = [open(place), open({ ...place, run: false })]
    const { transitions } = coreOf(workers).engine
    const method = when === 'before it looks' ? 'saveOutcome' : 'apply'
    const original = transitions[method].bind(transitions)
    const hold = gate()
    vi.spyOn(transitions, method).mockImplementation(async (...args) => {
      if (args[1]?.type === 'suspended' || args[0].patch?.waiting) await hold.pass()
      return original(...args)
    })
    const job = workers.define('job', answer)
    const { id } = await job.start(1)
    await hold.reached
    expect(await other.send(id, 'answer', 'yes')).toBe(true)
    hold.open()
    expect([await job.wait(1), (await workers.get(id)).attempt]).toEqual(['yes', 2])
  },
)

test('a suspension that comes between the read and the write of a send is woken', async () => {
  const place = storage()
  const [workers, other] = [open(place), open({ ...place, run: false })]
  const [inJob, inSend] = [gate(), gate()]
  const { transitions } = coreOf(other).engine
  const apply = transitions.apply.bind(transitions)
  vi.spyOn(transitions, 'apply').mockImplementation((change) => inSend.pass().then(() => apply(change)))
  const job = workers.define('job', (input, job) => inJob.pass().then(() => answer(input, job)))
  const { id } = await job.start(1)
  await inJob.reached
  const sending = other.send(id, 'answer', 'yes')
  await inSend.reached
  inJob.open()
  await waitingFor(workers, id, 'answer')
  inSend.open()
  expect([await sending, await job.wait(1)]).toEqual([true, 'yes'])
})

test('many sends at once, from two processes, reach many jobs as they come to their waits', async () => {
  const place = storage()
  const both = [open(place), open(place)]
  const names = ['a', 'b', 'c', 'd']
  const [job] = both.map((workers) =>
    workers.define('job', async (_, job) => {
      const values = []
      for (const name of names) values.push(await job.waitFor(name))
      return values
    }),
  )
  const play = async (n) => {
    const { id } = await job.start(n)
    for (const name of names) await Promise.all(both.map((workers) => workers.send(id, name, name + n)))
    expect(await job.wait(n)).toEqual(names.map((name) => name + n))
  }
  await Promise.all(Array.from({ length: 40 }, (_, n) => play(n)))
})

test('a large value is stored once, however often it is sent, and lasts over later waits', async () => {
  const large = 'é'.repeat(400_000)
  const body = async (_, job) => [(await job.waitFor('answer')) === large, await job.waitFor('go on')]
  const { workers, job, id } = await waiting({ limits: { storedSize: 1_500_000 } }, body)
  expect(await Promise.all([1, 2, 3].map(() => workers.send(id, 'answer', large)))).toEqual([
    true,
    true,
    true,
  ])
  await waitingFor(workers, id, 'go on')
  expect(await workers.send(id, 'answer', large)).toBe(true)
  expect(await workers.send(id, 'go on', 'yes')).toBe(true)
  expect(await job.wait(1)).toEqual([true, 'yes'])
  expect(await workers.send(id, 'late', large)).toBe(false)
})

test('a send is refused once the job has reached limits.storedSize, unless it is a repeat', async () => {
  const { workers, id } = await waiting({ limits: { storedSize: 100_000 } })
  await workers.send(id, 'small', 1)
  await workers.send(id, 'large', 'x'.repeat(150_000))
  for (const value of [1, 'x'.repeat(150_000)])
    await expect(workers.send(id, 'answer', value)).rejects.toMatchObject({
      name: 'LimitError',
      limit: 'storedSize',
    })
  expect(await workers.send(id, 'small', 1)).toBe(true)
  await waitingFor(workers, id, 'answer')
})

test('a wrong call is refused, and the job goes on waiting', async () => {
  const { workers, job, id } = await waiting({ limits: { resultSize: 1000 } })
  await expect(workers.send(undefined, 'answer')).rejects.toThrow('workers.send(): the id must be')
  for (const name of ['', 7, 'x'.repeat(201)])
    await expect(workers.send(id, name)).rejects.toThrow(
      'workers.send(): the name must be a string of 1 to 200',
    )
  await expect(workers.send(id, 'answer', { run() {} })).rejects.toThrow(
    /sent as "answer" cannot be stored.* at \.run/,
  )
  await expect(workers.send(id, 'answer', 'x'.repeat(1001))).rejects.toThrow(
    'over limits.resultSize (1000 bytes)',
  )
  await workers.send(id, 'answer', 'yes')
  expect(await job.wait(1)).toBe('yes')
  await workers.close()
  await expect(workers.send(id, 'answer')).rejects.toMatchObject({ name: 'UnavailableError' })
})
