import { expect, test } from 'vitest'
import { recordOf, waitingFor } from '../jobs/wait-support.js'
import { fixture, node, sharedStorage } from '../support/processes.js'
import { open } from '../support/workers.js'

/** Processes of waiting-app.js on one storage. The test's own process defines no job, and sends. */
function site() {
  const place = sharedStorage()
  const workers = open({ ...place, run: false })
  const launch = (...args) =>
    node([fixture('waiting-app.js'), ...args], { env: { TEST_STORAGE: JSON.stringify(place) } })
  return {
    workers,
    launch,
    async start(...args) {
      const app = launch(...args)
      await app.prints('ready')
      return app
    },
    onlyId: async () => (await workers.list()).items[0].id,
    reaches: (id, fields) => expect.poll(() => workers.get(id)).toMatchObject(fields),
  }
}

test('a suspended job outlives kills and a new version, and none counts as a crash', async () => {
  const { workers, start, onlyId, reaches } = site()
  const first = await start('one', 'defined')
  const id = await onlyId()
  await waitingFor(workers, id, 'first')
  await first.kill()
  await workers.send(id, 'first', 'a')

  const second = await start('two', 'defined')
  await waitingFor(workers, id, 'second')
  await second.kill()

  await start('three')
  await workers.send(id, 'second', 'b')
  await reaches(id, { state: 'succeeded', result: 'one a,b three', attempt: 3 })
  expect((await recordOf(workers, id)).past.map(({ cause }) => cause)).toEqual(['wait', 'wait'])
})

test('a script exits while its job waits, and a crash after the values have come loses none', async () => {
  const { workers, launch, onlyId, reaches } = site()
  expect(await launch('one', 'defined', 'exit').exited).toBe(0)
  const id = await onlyId()
  await waitingFor(workers, id, 'first')
  await workers.send(id, 'second', 'b')
  await workers.send(id, 'first', 'a')
  expect(await launch('one', 'die').exited).toBe('SIGKILL')
  launch('one')
  await reaches(id, { state: 'succeeded', result: 'one a,b one' })
})

test('a wrapped handler that is killed as it waits resumes with the next request', async () => {
  const { workers, start, onlyId, reaches } = site()
  const first = await start('one', 'wrapped')
  const id = await onlyId()
  await workers.send(id, 'first', 'a')
  const { extras } = await waitingFor(workers, id, 'second')
  await first.kill()
  await reaches(id, { state: 'queued' })
  expect(await recordOf(workers, id)).toMatchObject({ recoveries: 0, keepUntil: extras.wait.until + 600_000 })

  expect(await workers.send(id, 'second', 'b')).toBe(true)
  await start('two', 'wrapped')
  await reaches(id, { state: 'succeeded' })
  expect(Buffer.from((await workers.get(id)).result.body).toString()).toBe('one a,b two')
})

test('a submission that is killed as it waits fails', async () => {
  const { workers, start, onlyId, reaches } = site()
  const app = await start('one', 'submitted')
  const id = await onlyId()
  await waitingFor(workers, id, 'first')
  await app.kill()
  await reaches(id, { state: 'failed', error: { name: 'InterruptedError' } })
  expect(await workers.send(id, 'first', 'a')).toBe(false)
})
