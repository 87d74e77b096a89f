import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { expect, test } from 'vitest'
import { findProgram } from '../../scripts/programs.js'
import { cluster, held } from '../support/processes.js'
import { holdLock } from '../support/sqlite.js'

const SAVE_FAILED = { type: 'log', message: 'A save failed, and will be tried again' }

test('while a lock is held the site answers, and the save is retried rather than the job', async () => {
  const site = cluster()
  const app = await site.start('a')
  site.open('old')
  await app.job('gated').wait('old')
  const result = app.job('stepless').wait('k')
  await site.noted({ type: 'began', key: 'k' })

  const release = holdLock(site.storage)
  site.open('k')
  const refused = fetch(`${app.url}/defined/new`)
  expect((await fetch(`${app.url}/defined/old`)).status).toBe(200)
  expect((await refused).status).toBe(503)
  expect(await (await refused).text()).not.toMatch(/sqlite|busy|locked/i)
  await site.noted(SAVE_FAILED)

  release()
  expect(await result).toBe('a')
  expect(site.notes({ type: 'began', key: 'k' })).toHaveLength(1)
})

test('a lock that outlasts the lease makes nobody take a sibling for dead', async () => {
  const site = cluster({ lease: 3000 })
  const app = await site.start('a')
  await app.job('stepless').start('k')
  await site.start('b')
  const release = holdLock(site.storage)
  await site.noted({ type: 'log', by: 'b', level: 'warn' })
  release()
  site.open('k')
  expect(await app.job('stepless').wait('k')).toBe('a')
  expect(site.notes({ type: 'began' })).toHaveLength(1)
})

// A limit on file size is the nearest thing to a full disk that needs no root, and only Linux can lift one.
const canLimit = findProgram('prlimit')
const limitFiles = (app, bytes) =>
  execFileSync(findProgram('prlimit'), [`--pid=${app.child.pid}`, `--fsize=${bytes}:`])

async function withFullDisk(job) {
  const site = cluster()
  const app = await site.start('a')
  const { id } = await app.job(job).start('k')
  await site.noted({ type: job === 'inStep' ? 'step' : 'began' })
  // The write-ahead log is already longer than this, and the journal of notes stays shorter.
  limitFiles(app, 16_384)
  site.open('k')
  await site.noted(SAVE_FAILED)
  return { site, app, id }
}

test.runIf(canLimit).each([
  ['an outcome', 'stepless', 0],
  ['a step', 'inStep', 1],
])('on a full disk %s is saved once there is room, and not made again', async (_, job, steps) => {
  const { site, app, id } = await withFullDisk(job)
  expect((await fetch(`${app.url}/defined/new`)).status).toBe(503)
  expect(await app.workers.get(id)).toMatchObject({ state: 'running' })

  limitFiles(app, 'unlimited')
  expect(await app.job(job).wait('k')).toBe('a')
  expect(site.notes({ type: 'began' })).toHaveLength(1)
  expect(site.notes({ type: 'step' })).toHaveLength(steps)
})

test.runIf(canLimit)('a process closes on a full disk, and the next one runs its job', async () => {
  const { site, app } = await withFullDisk('inStep')
  expect(await app.shutDown({ timeout: 0 })).toBe(0)
  expect(await (await site.start('b')).job('inStep').wait('k')).toBe('b')
})

test.runIf(canLimit)('a step that is cancelled while it cannot be saved holds no process open', async () => {
  const { site, app, id } = await withFullDisk('inStep')
  await (await site.start('b', { run: false })).workers.cancel(id)
  await site.noted({ type: 'aborted' })
  expect(await app.shutDown()).toBe(0)
})

test('without its lock file a live process is left alone, and a dead one is found by its lease', async () => {
  const site = cluster({ lease: 3000 })
  const first = await site.start('a')
  await first.job('gated').start('k')
  await site.noted({ type: 'waiting' })
  rmSync(`${site.storage.database}-runners`, { recursive: true })
  const second = await site.start('b')
  expect(await second.job('gated').get('k')).toMatchObject({ state: 'running', attempt: 1 })

  await first.kill()
  site.open('k')
  expect(await (await held(`${second.url}/defined/k`)).text()).toContain('a then b')
})
