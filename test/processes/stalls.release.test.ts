import { expect, test } from 'vitest'
import { cluster, held } from '../support/processes.js'
import { freeze } from '../support/sqlite.js'

const lease = 4000

async function watched(options) {
  const site = cluster({ lease })
  const [web] = await Promise.all([site.start('web', { run: false }), site.start('a', options)])
  return { site, web }
}

test('blocking jobs are not taken for dead, though together they block for longer than the lease', async () => {
  const site = cluster({ lease })
  const web = await site.start('web', { run: false })
  const inputs = [1, 2, 3, 4].map((key) => ({ key, milliseconds: 1400 }))
  // Queued first, so that one claim takes them all.
  for (const input of inputs) await web.job('blocking').start(input)
  await site.start('a')
  for (const input of inputs) expect(await web.job('blocking').wait(input)).toBe('a')
  expect(site.notes({ type: 'began' })).toHaveLength(4)
  expect(site.notes({ type: 'log', by: 'web', attempts: 4 })).toEqual([])
})

test('blocking steps are not taken for dead either', async () => {
  const { site, web } = await watched()
  expect(await web.job('blockingSteps').wait({ key: 'k', milliseconds: 2400, steps: 3 })).toBe('a')
  expect(site.notes({ type: 'began' })).toHaveLength(1)
})

async function frozenIn(begin) {
  const site = cluster()
  const frozen = await site.start('a', { lease: 1000 })
  await begin(frozen, site)
  await site.noted({ type: 'began' })
  freeze(frozen, site.storage)
  return { site, frozen, sibling: await site.start('b', { lease }) }
}

test('a frozen process loses its job after the lease; when it wakes its signal aborts and it writes nothing', async () => {
  const { site, frozen, sibling } = await frozenIn((app) => app.job('deaf').start('k'))
  await site.noted({ type: 'began', by: 'b', attempt: 2 })
  expect(site.notes({ type: 'log', by: 'b' })[0].message).toContain('frozen')

  site.open('k-a')
  frozen.signal('SIGCONT')
  await site.noted({ type: 'aborted', by: 'a' })
  await site.noted({ type: 'returned', by: 'a' })
  const after = await frozen.job('deaf').get('k')
  expect([after.state, after.attempt, after.progress]).toEqual(['running', 2, {}])

  site.open('k-b')
  expect(await frozen.job('deaf').wait('k')).toBe('b')

  // It is a runner again, and as such is seen to die.
  await sibling.shutDown()
  await frozen.job('gated').start('next')
  await site.noted({ type: 'waiting', by: 'a' })
  await frozen.kill()
  site.open('next')
  expect(await (await site.start('c')).job('gated').wait('next')).toBe('a then c')
})

test('a job that wakes before its process has heard the news does not run a stored step', async () => {
  const { site, frozen, sibling } = await frozenIn(
    (app) =>
      void app
        .job('absorbed')
        .start('k')
        .catch(() => {}),
  )
  site.open('k-b')
  expect(await sibling.job('absorbed').wait('k')).toBe('b')
  site.open('k-a')
  frozen.signal('SIGCONT')
  await site.noted({ type: 'aborted', by: 'a' })
  expect(site.notes({ type: 'step' })).toMatchObject([{ by: 'b' }])
  expect(await frozen.job('absorbed').wait('k')).toBe('b')
})

test('the wrapped handler of a frozen process is resumed by a request to its sibling', async () => {
  const { site, sibling } = await frozenIn(async (app, site) => {
    await fetch(`${app.url}/wrapped/k`)
    await site.noted({ type: 'waiting' })
  })
  site.open('k')
  expect(await (await held(`${sibling.url}/wrapped/k`)).text()).toContain('a then b')
})
